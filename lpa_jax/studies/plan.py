"""All that can refuse a study, before anything is written: its keys, its folder, its data and its code."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lpa_jax.io.arms import read_arms
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.usage import honouring
from lpa_jax.studies import data, screen, tuning
from lpa_jax.studies.batching import batching_of, settings_of
from lpa_jax.studies.description import Description
from lpa_jax.studies.folder import TUNING, Manifest, earlier_run
from lpa_jax.studies.instances import Origin
from lpa_jax.studies.launcher import Launcher
from lpa_jax.studies.schedule import Bracket, Schedule
from lpa_jax.studies.study import Study
from lpa_jax.studies.usable import usable
from lpa_jax.sweeps import devices
from lpa_jax.sweeps.table import check_room


class Request(NamedTuple):
    """What a caller adds to a study, and where to tell the user how it goes."""

    seeds: int | None
    data: Path | None
    dialect: Dialect | None
    progress: bool | None
    note: Callable[[str], None]
    finished: Callable[[Path], object]
    """Called with each finished folder, while it is still locked."""


class Plan:
    """One study, checked and traced.

    Attributes:
        tuning: The schedule on which its options are chosen, if it tunes.
        schedule: The one to report. Until `choose` is called, each tuned method has its first candidate.
    """

    def __init__(self, study: Study, folder: Path | None, request: Request, is_part: bool) -> None:
        seeds = {"seeds": request.seeds or study._description.seeds}
        self.name, self._study = study._name, study
        self.description = usable(study._description.model_copy(update=seeds), study._load)
        earlier, earlier_tuning = _earlier_runs(folder, self.description)
        self.is_new = earlier is None
        self._brackets = _brackets_of(earlier)

        # In a collection, a flag that fits no file of this part may be meant for another.
        flags = contextlib.nullcontext() if is_part else honouring(request.dialect or Dialect(), request.note)
        with flags, settings_of(self.description):
            self._origin = _origin(study, request)
        self._launcher, self.tuning = Launcher(self.description.dtype), None
        if tuning.is_needed(self.description):
            self.tuning = self._scheduled(tuning.grid_study(self.description), _brackets_of(earlier_tuning))
        self.choose([0] * len(self.description.methods))

    def choose(self, candidates: list[int]) -> None:
        """Give each method that is tuned this point of its grid."""
        tuned = tuning.tuned_study(self.description, candidates) if self.tuning else self.description
        self.schedule = self._scheduled(tuned, self._brackets)

    def _scheduled(self, described: Description, brackets: list[Bracket]) -> Schedule:
        study = self._study
        with settings_of(described):
            schedule = Schedule(described, study._load, study._beside, self._origin, self._launcher, brackets)
            batching_of(schedule, described.seeds)  # This refuses a seed that cannot fit in memory.
        check_room(schedule.scored, described.seeds)
        return schedule


def checked_folder(folder: Path | None, study: Description) -> Manifest | None:
    """`earlier_run`, on the first host. If that refuses the folder, all hosts do."""
    with devices.refusing_together():
        return earlier_run(folder, study) if folder and devices.is_first_host() else None


def _earlier_runs(folder: Path | None, study: Description) -> tuple[Manifest | None, Manifest | None]:
    """The manifests of the study's own run, and of its tuning."""
    earlier = checked_folder(folder, study)
    if not (folder and tuning.is_needed(study)):
        return earlier, None
    tuned = checked_folder(folder / TUNING, tuning.grid_study(study))
    with devices.refusing_together():
        # A folder never drops seeds, so its choice of options could not be taken back.
        if tuned and tuned.names_cells and tuned.study.seeds != study.tuning_seeds:
            raise ValueError(
                f"{folder} was tuned on {tuned.study.seeds} seeds, not {study.tuning_seeds}; keep "
                "tuning_seeds, or use another folder."
            )
    return earlier, tuned


def _brackets_of(earlier: Manifest | None) -> list[Bracket]:
    """Those that the first host has read, on every host."""
    known = np.array(earlier.entries.get("brackets", []) if earlier else [], int).reshape(-1, 2)
    count = int(devices.from_first_host(np.array(len(known))))
    brackets = known if devices.is_first_host() else np.zeros((count, 2), int)
    return (
        [(least, largest) for least, largest in devices.from_first_host(brackets).tolist()] if count else []
    )


def _origin(study: Study, request: Request) -> Origin | screen.Screen:
    """Load the problem's external source, if any."""
    problem = study._description.problem
    assert problem is not None
    if problem.generator:
        return study._load(problem.generator, "generator")
    if problem.needs_data:
        if request.data is None:
            raise ValueError(data.NEEDS[str(problem.arms)])
        load = screen.load if problem.arms == "screen" else data.load
        source = load(problem, request.data, request.dialect)
        for note in source.notes:
            request.note(note)
        return source
    if not problem.files:
        return None
    marks = {"subspace": problem.subspace, "hermitian": problem.hermitian}
    read = read_arms(*(study._beside / name for name in problem.files), dialect=request.dialect, **marks)
    for note in read.notes:
        request.note(note)
    return read.arms
