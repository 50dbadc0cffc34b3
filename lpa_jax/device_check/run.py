"""Compile the cases as a study's programs, time them on every device, and check them on the host."""

import concurrent.futures
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lpa_jax import _compiler, _machine
from lpa_jax.device_check.cases import Case, cases
from lpa_jax.sweeps import devices
from lpa_jax.sweeps.batches import Program
from lpa_jax.sweeps.effort import Effort

_ACCELERATOR_BATCH_RATIO = 32
"""An accelerator's batch, as a multiple of a CPU's."""
_LANES_OF_A_LARGE_STUDY = 10_000
"""The cases are optimised as they would be for this many seeds."""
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


def keep_the_host() -> None:
    """Let JAX use the host's CPU too, if its platforms have been narrowed. Call it before JAX starts."""
    if (asked := jax.config.values["jax_platforms"]) and "cpu" not in asked.split(","):
        jax.config.update("jax_platforms", f"{asked},cpu")


def findings() -> Iterator[Finding]:
    """Everything is compiled before anything is timed, so that no compiler competes with the timing."""
    with concurrent.futures.ThreadPoolExecutor(_machine.cores()) as pool:
        programs = [(case, program_of(case)) for case in cases()]
        jobs = [pool.submit(compiler_of(case, program)) for case, program in programs]
    for (case, program), job in zip(programs, jobs, strict=True):
        yield finding(case, program, compile_seconds=job.result())


def program_of(case: Case) -> Program:
    """The case's work, traced as a stage of a study is. It takes its randomness from its inputs."""
    with jax.enable_x64(False):
        return Program(lambda key, own, shared: case.work(*own), tuple(rows[0] for rows in case.inputs), ())


def width_of(case: Case) -> int:
    return case.lanes * (1 if _compiler.on_cpu() else _ACCELERATOR_BATCH_RATIO)


def compiler_of(case: Case, program: Program) -> Callable[[], float]:
    """Lower the program. The result compiles it, in any thread, and gives the seconds that took."""
    with jax.enable_x64(False):
        stages = list(
            program.stages(width_of(case), Effort(_LANES_OF_A_LARGE_STUDY, repeatable=True).options)
        )

    def timed() -> float:
        start = time.perf_counter()
        for stage in stages:
            stage.compile()
        return time.perf_counter() - start

    return timed


def finding(case: Case, program: Program, compile_seconds: float) -> Finding:
    results, seconds = timed_results(case, program)
    lanes, (amount, unit) = width_of(case) * jax.device_count(), case.units
    error = _error(case, results)
    return Finding(case.name, error, case.tolerance, lanes, compile_seconds, lanes * amount / seconds, unit)


def timed_results(case: Case, program: Program) -> tuple[Any, float]:
    """The results of a batch that repeats the case's inputs, and the best time of at least two runs."""
    width = width_of(case)
    lanes = np.arange(width * jax.device_count())
    words, seeds = devices.to_all(np.zeros(2, np.uint32)), devices.seeds_by_lane(lanes, width)
    inputs = devices.by_lane(tuple(rows[lanes % len(rows)] for rows in case.inputs), width)
    laps: list[float] = []
    while len(laps) < 2 or sum(laps) < _MIN_SECONDS:
        start = time.perf_counter()
        results = jax.block_until_ready(program.launch(words, seeds, inputs, ()))
        laps.append(time.perf_counter() - start)
    return devices.to_host(results), min(laps)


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
