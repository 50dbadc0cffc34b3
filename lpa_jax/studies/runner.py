"""Run a study or a collection: plan all of it, claim its folders, and then fill them one by one."""

import concurrent.futures
import contextlib
import ctypes
from collections.abc import Iterator
from pathlib import Path

import jax

from lpa_jax.studies import tuning
from lpa_jax.studies.batching import compile_ahead
from lpa_jax.studies.filling import filled, software_and_devices
from lpa_jax.studies.folder import TUNING, part_names, write_manifest
from lpa_jax.studies.plan import Plan, Request, checked_folder
from lpa_jax.studies.record import Record
from lpa_jax.studies.study import Study
from lpa_jax.sweeps import chunks, devices


def run(study: Study, folder: Path | None, request: Request) -> Record | None:
    """The results of a study. Those of a collection are only in its folder.

    Tracing, plotting and the end of a compilation each use one core. So that the others have work meanwhile,
    a thread compiles each part of a collection as soon as it is planned.
    """
    with contextlib.ExitStack() as stack:
        pool = concurrent.futures.ThreadPoolExecutor(1)
        stack.callback(pool.shutdown, cancel_futures=True)
        job = _Job(request, stack)
        for part, out in _walk(study, folder):
            if part._parts:
                checked_folder(out, part._description)
                continue
            job.plans[out] = plan = Plan(part, out, request, is_part=part is not study)
            # The hosts of a job must compile in the same order.
            if study._parts and plan.is_new and jax.process_count() == 1:
                job.compiling[out] = pool.submit(_compile, plan)
        for _, out in _walk(study, folder):
            job.claim(out, only_if_there=True)
        return job.run(study, folder)


def _walk(study: Study, folder: Path | None) -> Iterator[tuple[Study, Path | None]]:
    """The study and all its parts, each with its folder."""
    yield study, folder
    for part, out in _parts(study, folder):
        yield from _walk(part, out)


def _parts(study: Study, folder: Path | None) -> list[tuple[Study, Path | None]]:
    names = part_names(study._description)
    return [(part, folder and folder / name) for part, name in zip(study._parts, names, strict=True)]


def _compile(plan: Plan) -> None:
    for schedule in filter(None, (plan.tuning, plan.schedule)):
        compile_ahead(schedule)


class _Job:
    """What the parts of a collection have in common."""

    def __init__(self, request: Request, locks: contextlib.ExitStack) -> None:
        self._request, self._locks = request, locks
        self.plans: dict[Path | None, Plan] = {}
        self.compiling: dict[Path | None, concurrent.futures.Future[None]] = {}
        self._claimed: set[Path] = set()
        self._finished: list[Path] = []
        """The folders of the studies so far. A later one often repeats a curve."""

    def claim(self, folder: Path | None, only_if_there: bool = False) -> None:
        """Hold the folder until the job ends."""
        with devices.refusing_together():
            is_open = folder is not None and devices.is_first_host() and folder not in self._claimed
            if folder and is_open and (folder.exists() or not only_if_there):
                self._locks.enter_context(chunks.only_writer(folder))
                self._claimed.add(folder)

    def run(self, study: Study, folder: Path | None) -> Record | None:
        self.claim(folder)
        writes = folder if devices.is_first_host() else None
        record = None if study._parts else self._run_one(folder)
        if study._parts and writes:
            write_manifest(writes, study._description, software_and_devices())
        for part, out in _parts(study, folder):
            self.run(part, out)
            _release_memory()
        if writes:
            self._request.finished(writes)
        return record

    def _run_one(self, folder: Path | None) -> Record:
        plan, request = self.plans.pop(folder), self._request
        if folder in self.compiling:
            self.compiling.pop(folder).result()
        if plan.tuning is not None:
            own_folder = folder and folder / TUNING
            self.claim(own_folder)
            scored = filled(plan.tuning, f"{plan.name}, tuning", own_folder, request, [])
            if own_folder and devices.is_first_host():
                tuning.write_scores(own_folder, scored, plan.description)
            plan.choose(tuning.best_points(scored, plan.description))

        # While rounds are timed, nothing else may be compiling, and nothing is taken over.
        if is_timed := plan.description.reports_time:
            concurrent.futures.wait(self.compiling.values())
        record = filled(plan.schedule, plan.name, folder, request, [] if is_timed else self._finished)
        self._finished += [folder] if folder else []
        return record


def _release_memory() -> None:
    """Return freed memory to the system. The C library otherwise keeps what the compiler has freed."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
