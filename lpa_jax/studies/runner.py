"""Run a study into a folder, going on from whatever is already there."""

import concurrent.futures
import contextlib
import ctypes
import dataclasses
import gc
import importlib.metadata
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from lpa_jax.io.cells import Dialect
from lpa_jax.studies import data, methods, store
from lpa_jax.studies.batches import Program, even_width, on_cpu
from lpa_jax.studies.description import Study, locate, read_study
from lpa_jax.studies.trials import Trial, make_trials, x_values

_STORE_EVERY = 1.0
"""Seconds of work that a kill may lose, beyond the batch in progress."""
_CPU_LANES = {"bandit": 32, "recovery": 256, "design": 32}
"""The widest useful batch on a CPU core: beyond it, the seeds' states fall out of the cache."""


@dataclasses.dataclass(frozen=True)
class Request:
    """What the command line adds to a study, and where to tell the user how it goes."""

    seeds: int | None
    data: Path | None
    dialect: Dialect | None
    note: Callable[[str], None]
    progress: Callable[[str, int, int], None]
    finished: Callable[[Path], None]
    """Called with each finished folder, while it is still locked."""


def run(path: Path, folder: Path, request: Request, is_part: bool = False) -> None:
    """Run the study or collection in the file `path`."""
    study = read_study(path)
    if not study.parts:
        with jax.enable_x64(study.dtype == "float64"):
            return _run_study(study, path, folder, request, is_part)
    parts = [locate(part, path.parent) for part in study.parts]
    with _claimed(folder, study, {}):
        if _leader():
            store.write_manifest(folder, {"study": study.model_dump(mode="json"), "inputs": {}, **_setting()})
        for part, name in zip(parts, store.part_names(study), strict=True):
            run(part, folder / name, request, is_part=True)
            _release_memory()
        if _leader():
            request.finished(folder)


def _release_memory() -> None:
    """Drop a finished part's programs. The C library keeps the compiler's freed memory unless it is asked."""
    jax.clear_caches()
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _run_study(study: Study, path: Path, folder: Path, request: Request, is_part: bool) -> None:
    study = study.model_copy(update={"seeds": request.seeds or study.seeds})
    source, inputs = _load_data(study, request, is_part)
    trials, xs = make_trials(study, path.parent, source), x_values(study)
    for name in filter(None, (method.own_code for method in study.methods)):
        inputs[f"code of {name}"] = methods.source_digest(name)
    request.progress(path.stem, 0, study.seeds)
    programs = [Program(trial.run, jax.random.key(study.seed), {}) for trial in trials]

    with _claimed(folder, study, inputs) as earlier:
        manifest = {
            "run": uuid.uuid4().hex,
            "width": _width(study, programs),
            **_setting(),
            **(earlier or {}),
        }
        done = _stored_seeds(folder, manifest, request) if _leader() else np.zeros(0, int)
        study = study.model_copy(update={"seeds": max(study.seeds, int(done.max(initial=-1)) + 1)})
        missing = np.setdiff1d(np.arange(study.seeds), done)
        if _leader():
            described = {"study": study.model_dump(mode="json"), "inputs": inputs, "x": xs}
            store.write_manifest(folder, {**manifest, **described})
        # The same width as before gives the same rounding, and so the same course of a bandit run.
        width = min(manifest["width"], *(program.widest() for program in programs))
        width, count = _from_leader(np.array([width, len(missing)])).tolist()
        missing = _from_leader(missing if _leader() else np.zeros(count, int)) if count else missing[:0]

        stored = study.seeds - len(missing)
        for chunk in _compute(study, trials, programs, missing, width):
            if _leader():
                store.write_chunk(folder, manifest["run"], chunk)
            stored += len(chunk.seed)
            request.progress(path.stem, stored, study.seeds)
        request.progress(path.stem, study.seeds, study.seeds)
        if _leader():
            request.finished(folder)


def _load_data(study: Study, request: Request, is_part: bool) -> tuple[data.Source | None, dict[str, str]]:
    assert study.problem is not None
    if not study.problem.needs_data:
        if request.data is not None and not is_part:
            raise ValueError(
                "This study draws its own instances and reads no --data; the study `table` does."
            )
        return None, {}
    if request.data is None:
        raise ValueError(data.NEEDS[study.problem.arms])
    source = data.load(study.problem, request.data, request.dialect)
    for note in source.notes:
        request.note(note)
    return source, {"data": source.digest}


def _width(study: Study, programs: list[Program]) -> int:
    widest = min(program.widest() for program in programs)
    if on_cpu():  # planned for a pair of cores whatever their number, so that results do not depend on it
        return even_width(study.seeds, min(widest, _CPU_LANES[study.task]), 2)
    return even_width(study.seeds, widest, jax.device_count())


def _stored_seeds(folder: Path, manifest: dict[str, Any], request: Request) -> np.ndarray:
    chunks, damaged = store.read_chunks(folder, manifest["run"])
    for path in damaged:
        request.note(f"{path} is damaged; its seeds are computed again.")
        path.replace(path.with_suffix(".damaged"))
    if not chunks:
        return np.zeros(0, int)
    seeds = store.join(chunks).seed
    request.note(f"{folder} already holds {len(seeds):,} seeds, which are kept.")
    if (earlier := manifest["packages"].get("lpa-jax")) != _setting()["packages"]["lpa-jax"]:
        request.note(
            f"Warning: the run began under lpa-jax {earlier}, and later versions correct results. For seeds "
            "that all come from one version, use another --out."
        )
    elif manifest["packages"] != _setting()["packages"]:
        request.note("They were computed with other package versions, which study.json lists.")
    return seeds


def _compiler_options(study: Study) -> dict[str, Any]:
    if not on_cpu():
        return {}
    if study.optimize < 2:
        return {"xla_backend_optimization_level": study.optimize, "xla_cpu_use_fusion_emitters": False}
    # XLA's default of 256-bit vectors leaves half of an AVX-512 unit idle. Other processors ignore the wish.
    return (
        {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
        if study.task == "bandit"
        else {}
    )


def _compute(
    study: Study, trials: list[Trial], programs: list[Program], seeds: np.ndarray, width: int
) -> Iterator[store.Chunk]:
    if not len(seeds):
        return
    with concurrent.futures.ThreadPoolExecutor(
        jax.local_device_count()
    ) as pool:  # XLA compiles outside the interpreter lock
        for compiling in [
            pool.submit(program.prepare(width, _compiler_options(study))) for program in programs
        ]:
            compiling.result()
    shape = len(study.methods), len(x_values(study))
    step, held, since = width * jax.device_count(), [], time.monotonic()
    for start in range(0, len(seeds), step):
        batch = seeds[start : start + step]
        scores = [wait() for wait in [program.launch(batch, {}, width) for program in programs]]
        chunk = store.Chunk(batch, *(np.empty((len(batch), *shape), part.dtype) for part in scores[0]))
        for trial, (value, converged) in zip(trials, scores, strict=True):
            chunk.value[:, trial.rows, trial.columns] = value
            chunk.converged[:, trial.rows, trial.columns] = converged
        held.append(chunk)
        if start == 0 or start + step >= len(seeds) or time.monotonic() - since > _STORE_EVERY:
            yield store.join(held)
            held, since = [], time.monotonic()


def _setting() -> dict[str, Any]:
    return {
        "packages": {
            name: importlib.metadata.version(name) for name in ("lpa-jax", "jax", "jaxlib", "numpy")
        },
        "device": {
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
            "hosts": jax.process_count(),
        },
    }


def _leader() -> bool:
    """Only the first process reads and writes the folder, so the hosts need not share a disk."""
    return jax.process_index() == 0


def _from_leader(array: np.ndarray) -> np.ndarray:
    if jax.process_count() == 1:
        return array
    return np.asarray(multihost_utils.broadcast_one_to_all(array.astype(np.int32)))


@contextlib.contextmanager
def _claimed(folder: Path, study: Study, inputs: dict[str, str]) -> Iterator[dict[str, Any] | None]:
    """`store.claim` on the first process. If it refuses, every process stops."""
    with contextlib.ExitStack() as stack:
        try:
            earlier = stack.enter_context(store.claim(folder, study, inputs)) if _leader() else None
        except (ValueError, OSError):
            _from_leader(np.array(0))
            raise
        if not _from_leader(np.array(1)):
            raise ValueError(f"Process 0 could not use {folder}; its message gives the reason.")
        yield earlier
