"""Compile the cases for the default device, time them there, and compare their results on the host."""

import concurrent.futures
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lpa_jax import _compiler, _machine
from lpa_jax.device_check.cases import Case, cases

_ACCELERATOR_BATCH_RATIO = 32
"""An accelerator's batch, as a multiple of a CPU's."""
_MIN_SECONDS = 0.3
"""Each case is timed for at least this long."""


class Finding(NamedTuple):
    name: str
    error: float
    tolerance: float
    batch: int
    compile_seconds: float
    per_second: float
    unit: str

    @property
    def passed(self) -> bool:
        """Whether the error is within the tolerance. A NaN is not."""
        return self.error <= self.tolerance


def findings() -> Iterator[Finding]:
    """Everything is compiled before anything is timed, so that no compiler competes with the timing."""
    with jax.enable_x64(False), concurrent.futures.ThreadPoolExecutor(_machine.cores()) as pool:
        batches = [(case, batch_of(case, _compiler.on_cpu())) for case in cases()]
        jobs = [pool.submit(_compiled, jax.jit(jax.vmap(case.work)).lower(*batch)) for case, batch in batches]
    for (case, batch), job in zip(batches, jobs, strict=True):
        program, compile_seconds = job.result()
        results, seconds = _timed(program, jax.device_put(batch))
        lanes, (amount, unit) = len(batch[0]), case.units
        error = _error(case, jax.tree.map(np.asarray, results))
        yield Finding(
            case.name, error, case.tolerance, lanes, compile_seconds, lanes * amount / seconds, unit
        )


def batch_of(case: Case, on_cpu: bool) -> list[np.ndarray]:
    lanes = case.lanes * (1 if on_cpu else _ACCELERATOR_BATCH_RATIO)
    return [rows[np.arange(lanes) % len(rows)] for rows in case.inputs]


def _compiled(lowered: jax.stages.Lowered) -> tuple[jax.stages.Compiled, float]:
    start = time.perf_counter()
    return lowered.compile(), time.perf_counter() - start


def _timed(program: jax.stages.Compiled, batch: Any) -> tuple[Any, float]:
    """The results, and the best time of at least two runs."""
    laps: list[float] = []
    while len(laps) < 2 or sum(laps) < _MIN_SECONDS:
        start = time.perf_counter()
        results = jax.block_until_ready(program(*batch))
        laps.append(time.perf_counter() - start)
    return results, min(laps)


def _error(case: Case, results: Any) -> float:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results)):
        return float("nan")
    distinct, errors = len(case.inputs[0]), []
    results, inputs = jax.tree.map(
        lambda x: x.astype(float) if x.dtype.kind == "f" else x, (results, case.inputs)
    )
    with jax.enable_x64(), jax.default_device("cpu"):
        for row in range(distinct):
            lanes = jax.tree.map(lambda leaf, row=row: leaf[row::distinct], results)
            errors.append(case.error(lanes, *(rows[row] for rows in inputs)))
    return float(np.max(errors))
