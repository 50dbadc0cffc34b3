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

from lpa_jax import __version__, _compiler
from lpa_jax.io.arms import read_arms
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.usage import honouring
from lpa_jax.studies import (
    ahead,
    data,
    execution,
    methods,
    own_code,
    reuse,
    screen,
    store,
    study_files,
    tuning,
)
from lpa_jax.studies.description import Study
from lpa_jax.studies.instances import Origin
from lpa_jax.studies.schedule import Schedule
from lpa_jax.studies.study_files import locate, read_study
from lpa_jax.studies.usable import usable
from lpa_jax.sweeps.devices import from_first_host

_STORE_EVERY = 1.0
"""Seconds of work that a kill may lose, beyond the batch in progress."""
_EARLIER_SAMPLER = "0.1.", "0.2."
"""The versions in which `sample` turned a key into other numbers."""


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


@dataclasses.dataclass(frozen=True)
class _Shared:
    """What the parts of a collection have in common."""

    prepared: ahead.Prepared
    known: reuse.KnownScores


def run(path: Path, folder: Path, request: Request) -> None:
    """Run the study or collection in the file `path`."""
    with ahead.preparing(path, folder, request.seeds) as prepared:
        _run(path, folder, request, _Shared(prepared, reuse.KnownScores()), is_part=False)


def _run(path: Path, folder: Path, request: Request, shared: _Shared, is_part: bool) -> None:
    study = read_study(path)
    if not study.parts:
        study = _stored_if_older(study, path, folder)
        with ahead.settings_of(study):
            if tuning.is_needed(study):
                study = _tuned(study, path, folder, request, shared)
            return _run_study(study, path, folder, request, shared, is_part)
    parts = [locate(part, path.parent) for part in study.parts]
    with _claimed(folder, study, {}):
        if _is_first_process():
            store.write_manifest(
                folder, {"study": study.model_dump(mode="json"), "inputs": {}, **_software_and_devices()}
            )
        for part, name in zip(parts, store.part_names(study), strict=True):
            _run(part, folder / name, request, shared, is_part=True)
            _release_memory()
        if _is_first_process():
            request.finished(folder)


def _tuned(study: Study, path: Path, folder: Path, request: Request, shared: _Shared) -> Study:
    """Run the grids on seeds of their own, and give the study with a method for the best of each."""
    study, own_folder = usable(study, path.parent)[0], folder / store.TUNING
    with _refusing_together(folder):
        if _is_first_process():
            store.check_folder(folder, tunes=True)
    choices = np.zeros(len(study.methods), int)

    def choose(finished: Path) -> None:
        choices[:] = tuning.best_points(study, finished)

    def progress(name: str, done: int, total: int) -> None:
        request.progress(f"{name}, tuning", done, total)

    own_request = dataclasses.replace(request, seeds=None, progress=progress, finished=choose)
    _run_study(tuning.grid_study(study), path, own_folder, own_request, shared, is_part=True)
    return tuning.tuned_study(study, from_first_host(choices).tolist())


def _stored_if_older(study: Study, path: Path, folder: Path) -> Study:
    """A built-in study may change with the package. A run from an earlier version goes on as it began."""
    if (
        path.parent != study_files.BUILT_IN
        or jax.process_count() > 1
        or not (folder / store.MANIFEST).exists()
    ):
        return study
    manifest, stored = store.read_manifest(folder)
    older = manifest["packages"]["lpa-jax"] != __version__
    return stored if older and stored.title == study.title and not stored.parts else study


def _release_memory() -> None:
    """Return freed memory to the system. The C library otherwise keeps what the compiler has freed."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _run_study(
    study: Study, path: Path, folder: Path, request: Request, shared: _Shared, is_part: bool
) -> None:
    study, warnings = usable(study.model_copy(update={"seeds": request.seeds or study.seeds}), path.parent)
    for warning in warnings:
        request.note(warning)
    # In a collection, a flag that fits no file of this part may be meant for another.
    with contextlib.nullcontext() if is_part else honouring(request.dialect or Dialect(), request.note):
        origin, inputs = _origin(study, path.parent, request)
    request.progress(path.stem, 0, study.seeds)
    if folder in shared.prepared:
        schedule = shared.prepared.pop(folder).result()
    else:
        schedule = Schedule(study, path.parent, origin, inputs.get("data", ""))
    inputs |= {f"code of {name}": own_code.source_digest(name, path.parent) for name in study.own_code}
    inputs |= {f"file {name}": digest for name, digest in schedule.target_digests.items()}

    with _claimed(folder, study, inputs) as earlier:
        manifest = {"run": uuid.uuid4().hex, **_software_and_devices(), **(earlier or {})}
        done = _stored_seeds(study, folder, manifest, request) if _is_first_process() else np.zeros(0, int)
        study = study.model_copy(update={"seeds": max(study.seeds, int(done.max(initial=-1)) + 1)})
        missing, width = np.setdiff1d(np.arange(study.seeds), done), execution.planned_width(study, schedule)
        if earlier and earlier["study"]["seeds"] == study.seeds and _stays_on_a_cpu(earlier):
            # The same width as before gives the same rounding, and so the same course of a bandit run.
            width = min(earlier["width"], execution.widest(schedule))
        if _is_first_process():
            described = {
                "study": study.model_dump(mode="json"),
                "inputs": inputs,
                "x": schedule.xs,
                "width": width,
            }
            store.write_manifest(folder, {**manifest, **described})
        width, count = from_first_host(np.array([width, len(missing)])).tolist()
        missing = (
            from_first_host(missing if _is_first_process() else np.zeros(count, int))
            if count
            else missing[:0]
        )

        stored = study.seeds - len(missing)
        # Standings report the time of a round, so nothing else may be compiling meanwhile.
        if study.standings:
            concurrent.futures.wait(shared.prepared.values())
        for chunk in _gathered(execution.batches(study, schedule, missing, width, shared.known)):
            if _is_first_process():
                store.write_chunk(folder, manifest["run"], chunk)
            stored += len(chunk.seed)
            request.progress(path.stem, stored, study.seeds)
        request.progress(path.stem, study.seeds, study.seeds)
        if _is_first_process():
            if study.standings and len(missing):
                costs = execution.seconds_per_round(study, schedule)
                store.write_manifest(folder, {**manifest, **described, "seconds_per_round": costs})
            request.finished(folder)


def _stays_on_a_cpu(earlier: dict[str, Any]) -> bool:
    """Whether a run began on a CPU and goes on there. A width that was planned elsewhere would not suit."""
    return _compiler.on_cpu() and earlier["device"]["kind"] == "cpu"


def _gathered(batches: Iterator[store.Chunk]) -> Iterator[store.Chunk]:
    """Join batches that finish quickly, so that a long run does not leave a file for each."""
    held, since = [], -np.inf
    for batch in batches:
        held.append(batch)
        if time.monotonic() - since > _STORE_EVERY:
            yield store.join(held)
            held, since = [], time.monotonic()
    if held:
        yield store.join(held)


def _origin(study: Study, beside: Path, request: Request) -> tuple[Origin | screen.Screen, dict[str, str]]:
    """Load the problem's external source, if any. Also returns the digest of its data."""
    problem = study.problem
    assert problem is not None
    if problem.needs_data:
        if request.data is None:
            raise ValueError(data.NEEDS[str(problem.arms)])
        source = (screen.load if problem.arms == "screen" else data.load)(
            problem, request.data, request.dialect
        )
        for note in source.notes:
            request.note(note)
        return source, {"data": source.digest}
    if problem.generator:
        return methods.resolve(problem.generator, "generator", beside), {}
    if not problem.files:
        return None, {}
    read = read_arms(
        *(beside / name for name in problem.files),
        dialect=request.dialect,
        subspace=problem.subspace,
        hermitian=problem.hermitian,
    )
    for note in read.notes:
        request.note(note)
    return read.arms, {"data": data.digest_of(*map(np.asarray, jax.tree.leaves(read.arms._real())))}


def _stored_seeds(study: Study, folder: Path, manifest: dict[str, Any], request: Request) -> np.ndarray:
    chunks, damaged = store.read_chunks(folder, manifest["run"])
    for path in damaged:
        request.note(f"{path} is damaged; its seeds are computed again.")
        path.replace(path.with_suffix(".damaged"))
    if not chunks:
        return np.zeros(0, int)
    seeds = store.join(chunks).seed
    request.note(f"{folder} already holds {len(seeds):,} seeds, which are kept.")
    if (earlier := manifest["packages"].get("lpa-jax")) != __version__:
        request.note(
            f"Warning: the run began under lpa-jax {earlier}, and later versions correct results. For seeds "
            "that all come from one version, use another --out."
        )
        if str(earlier).startswith(_EARLIER_SAMPLER) and study.task == "recovery":
            request.note(
                "Warning: since lpa-jax 0.3, a seed draws other samples, from the same distribution. The "
                "means stay valid, but the stored seeds are not those of a fresh run."
            )
    elif manifest["packages"] != _software_and_devices()["packages"]:
        request.note("They were computed with other package versions, which study.json lists.")
    return seeds


def _software_and_devices() -> dict[str, Any]:
    return {
        "packages": {
            "lpa-jax": __version__,
            **{name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")},
        },
        "device": {
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
            "hosts": jax.process_count(),
        },
    }


def _is_first_process() -> bool:
    """Only the first process reads and writes the folder, so the hosts need not share a disk."""
    return jax.process_index() == 0


@contextlib.contextmanager
def _claimed(folder: Path, study: Study, inputs: dict[str, str]) -> Iterator[dict[str, Any] | None]:
    """`store.claim` on the first process. If it refuses, every process stops."""
    with contextlib.ExitStack() as stack:
        with _refusing_together(folder):
            earlier = stack.enter_context(store.claim(folder, study, inputs)) if _is_first_process() else None
        yield earlier


@contextlib.contextmanager
def _refusing_together(folder: Path) -> Iterator[None]:
    """If process 0 raises inside the block, make every other process raise too."""
    try:
        yield
    except (ValueError, OSError):
        from_first_host(np.array(0))
        raise
    if not from_first_host(np.array(1)):
        raise ValueError(f"Process 0 could not use {folder}; its message gives the reason.")
