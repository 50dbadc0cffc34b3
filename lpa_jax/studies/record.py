"""A study's results for each seed, from a run or from a folder of any version. Nothing here imports JAX."""

import collections
import dataclasses
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lpa_jax._files import read_archive
from lpa_jax.studies import layout
from lpa_jax.studies.description import MEASURES, Description
from lpa_jax.studies.folder import Manifest, chunks_folder, part_names, read_manifest
from lpa_jax.sweeps import chunks

STOPPING_TIME = "stopping_time"


@dataclasses.dataclass(frozen=True)
class Record:
    """The arrays have the axes (seeds, curves, x)."""

    study: Description
    xs: list[Any]
    seed: np.ndarray
    """The seeds that any cell has."""
    values: np.ndarray
    """As they were computed, with a last axis for `measures`."""
    converged: np.ndarray
    done: np.ndarray
    seconds_per_round: np.ndarray
    """The time of one round and seed, by curve and x. It is NaN unless the study `reports_time`."""
    damaged: int = 0

    @functools.cached_property
    def curves(self) -> list[layout.Curve]:
        return layout.curves(self.study)

    @functools.cached_property
    def axes(self) -> dict[str, list[Any]]:
        """The coordinates of every axis but x."""
        return layout.further_axes(self.study)

    @functools.cached_property
    def reaches(self) -> list[int]:
        """For each curve, how many of the xs it has."""
        return [self.study.reach_of(curve.method, len(self.xs)) for curve in self.curves]

    @property
    def whole_seeds(self) -> int:
        """How many seeds have run in every cell."""
        is_beyond = np.arange(len(self.xs)) >= np.array(self.reaches)[:, None]
        return int((self.done | is_beyond).all(axis=(1, 2)).sum())

    @property
    def measures(self) -> list[str]:
        """The main measure, and then those that the study records."""
        main = {"recovery": "nuclear", "bandit": "regret", "search": "found"}.get(self.study.task, "value")
        return [main, *self.study.measures]

    @functools.cached_property
    def failed(self) -> np.ndarray:
        """Where a run gave no number, or a solver did not converge. It then has none of the measures."""
        return self.done & ~(self.converged & np.isfinite(self.values[..., 0]))

    def measure(self, name: str | None = None) -> np.ndarray:
        """One measure, by default the main one, with NaN where a seed lacks it.

        A stopping time that was cut off counts as the rounds that were played, which is a lower bound.
        """
        values = np.where(self.cut_off(name), self.rounds, self._as_computed(name).astype(float))
        return np.where(self.done & ~self.failed & np.isfinite(values), values, np.nan)

    def cut_off(self, name: str | None) -> np.ndarray:
        """Where this measure is only a lower bound, since the policy had not stopped."""
        return self.done & ~self.failed & np.isnan(self._as_computed(name)) & (name == STOPPING_TIME)

    def _as_computed(self, name: str | None) -> np.ndarray:
        if name not in (None, *self.measures):
            raise ValueError(
                f"This run did not record {name!r}; it has {', '.join(self.measures)}. A study names more "
                "under `record`."
            )
        return self.values[..., self.measures.index(name) if name else 0]

    @property
    def rounds(self) -> np.ndarray:
        """The rounds that a policy has played, by curve and x."""
        assert self.study.problem is not None
        if self.study.axis in ("round", "horizon"):
            return np.array([self.xs], float)
        horizon = self.study.problem.horizon
        return np.array([[curve.setting.get("horizon", horizon)] for curve in self.curves], float)


def record_of_rows(
    study: Description, xs: list[Any], cells: list[list[str]], groups: Iterable[chunks.Rows]
) -> Record:
    """Put the rows of these cells in their places. `cells` is as in `Schedule`."""
    places = collections.defaultdict(list)
    for row, curve in enumerate(cells):
        for column, cell in enumerate(curve):
            places[cell].append((row, slice(column, column + 1) if study.grid else slice(None)))
    found = []
    for rows in groups:
        for cell, own in rows.by_cell(places):
            own = own[rows.seed[own] < study.seeds]
            # Along a grid, a policy counts at its horizon.
            values, converged = (leaf[own, -1:] if study.grid else leaf[own] for leaf in rows.leaves)
            found.append((cell, rows.seed[own], values[..., _columns(study)], converged, rows.seconds))

    seed = np.unique(np.concatenate([np.zeros(0, int), *(each[1] for each in found)]))
    record = _empty(study, xs, seed, len(cells))
    seconds = np.full(record.seconds_per_round.shape, np.inf)
    for cell, own_seeds, values, converged, took in found:
        for row, columns in places[cell]:
            at = np.searchsorted(seed, own_seeds), row, columns
            record.values[at], record.converged[at], record.done[at] = values, converged, True
            seconds[row, columns] = np.minimum(seconds[row, columns], took)
    if study.reports_time:
        horizons = record.rounds if study.grid else xs[-1]
        record.seconds_per_round[...] = np.where(np.isfinite(seconds), seconds / horizons, np.nan)
    return record


def _columns(study: Description) -> list[int]:
    """Where a cell has the study's measures. That of an estimator has all built-in ones, recorded or not."""
    own = [name for name in study.recorded if ":" in name]
    stored = [*MEASURES, *own] if study.task == "recovery" else ["", *study.recorded]
    return [0, *map(stored.index, study.recorded)]


def _empty(study: Description, xs: list[Any], seed: np.ndarray, curves: int) -> Record:
    shape = len(seed), curves, len(xs)
    values = np.full((*shape, 1 + len(study.measures)), np.nan, study.dtype)
    seconds = np.full(shape[1:], np.nan)
    return Record(study, xs, seed, values, np.zeros(shape, bool), np.zeros(shape, bool), seconds)


def read_record(folder: Path) -> Record:
    manifest = read_manifest(folder)
    study, entries, source = manifest.study, manifest.entries, chunks_folder(folder, manifest)
    if study.parts:
        raise ValueError(
            f"{folder} holds a collection; name one of its folders: {', '.join(part_names(study))}."
        )
    damaged: list[Path] = []
    if manifest.names_cells:
        record = record_of_rows(study, entries["x"], entries["cells"], chunks.read_chunks(source, damaged))
    else:
        record = _read_whole_tables(source, manifest, damaged)
    return dataclasses.replace(record, damaged=len(damaged))


def _read_whole_tables(folder: Path, manifest: Manifest, damaged: list[Path]) -> Record:
    """Up to format 3, a chunk has every curve and x for its seeds. Format 1 has no further measures."""
    study, entries, found = manifest.study, manifest.entries, []
    for path in chunks.chunk_files(folder):
        try:
            header, arrays = read_archive(path)
        except ValueError:
            header = {}
        if header.get("run") == entries["run"]:
            found.append(arrays)
        elif "groups" not in header:
            damaged.append(path)
    seed = np.unique(np.concatenate([np.zeros(0, int), *(arrays["seed"] for arrays in found)]))
    record = _empty(study, entries["x"], seed, len(layout.curves(study)))
    for arrays in reversed(found):
        at = np.searchsorted(seed, arrays["seed"])
        record.values[at, ..., 0], record.converged[at] = arrays["value"], arrays["converged"]
        record.values[at, ..., 1:], record.done[at] = arrays.get("measures", np.nan), True
    for row, curve in enumerate(record.curves):
        record.seconds_per_round[row] = entries.get("seconds_per_round", {}).get(curve.method.name, np.nan)
    return record
