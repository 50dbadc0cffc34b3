"""Trace and compile the later parts of a collection while the earlier ones run and are drawn.

Tracing, plotting and the end of a compilation each use one core. Overlapping them keeps the cores busy.
"""

import concurrent.futures
import contextlib
from collections.abc import Iterator
from pathlib import Path

import jax

from lpa_jax.studies import execution, store, tuning
from lpa_jax.studies.description import Study
from lpa_jax.studies.schedule import Schedule
from lpa_jax.studies.study_files import locate, read_study
from lpa_jax.studies.usable import usable

Prepared = dict[Path, concurrent.futures.Future[Schedule]]
"""The schedule that is being compiled for each part, by its output folder."""


@contextlib.contextmanager
def settings_of(study: Study) -> Iterator[None]:
    """JAX's settings for a study. They hold in this thread only."""
    with jax.enable_x64(study.dtype == "float64"), jax.threefry_partitionable(True):
        yield


@contextlib.contextmanager
def preparing(path: Path, folder: Path, seeds: int | None) -> Iterator[Prepared]:
    """Start compiling each part that has no stored run, and needs no file or code of the user's.

    The hosts of a job must compile in the same order, so there nothing is prepared.
    """
    pool, prepared = concurrent.futures.ThreadPoolExecutor(1), {}
    try:
        for study, beside, out in _parts(path, folder) if jax.process_count() == 1 else ():
            assert study.problem is not None
            if not (
                study.own_code
                or study.problem.needs_data
                or study.problem.files
                or any(method.targets for method in study.methods)
                or (out / store.MANIFEST).exists()
            ):
                first = out / store.TUNING if tuning.is_needed(study) else out
                prepared[first] = pool.submit(
                    _compiled, study.model_copy(update={"seeds": seeds or study.seeds}), beside
                )
        yield prepared
    finally:
        pool.shutdown(cancel_futures=True)


def _parts(path: Path, folder: Path) -> Iterator[tuple[Study, Path, Path]]:
    """Each study in a collection, with the folders of its file and of its results."""
    collection = read_study(path)
    for part, name in zip(collection.parts, store.part_names(collection), strict=True):
        file = locate(part, path.parent)
        study = read_study(file)
        yield from _parts(file, folder / name) if study.parts else [(study, file.parent, folder / name)]


def _compiled(study: Study, beside: Path) -> Schedule:
    """The schedule of the study's first run, which may be its tuning."""
    with settings_of(study):
        study = usable(study, beside)[0]
        runs = [study]
        # Numbers do not change the programs, so any grid point can stand in for the best.
        if tuning.is_needed(study):
            runs = [tuning.grid_study(study), tuning.tuned_study(study, [0] * len(study.methods))]
        schedules = [Schedule(run, beside, None, "") for run in runs]
        for run, schedule in zip(runs, schedules, strict=True):
            execution.compile_first_batch(run, schedule)
        return schedules[0]
