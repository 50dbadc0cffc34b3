"""Fill one study's results: from its folder as far as that goes, and then by the loop of `sweep`."""

import importlib.metadata
import itertools
from collections.abc import Callable, Container, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lpa_jax import __version__
from lpa_jax.studies import layout, trials
from lpa_jax.studies.batching import batching_of, settings_of
from lpa_jax.studies.folder import (
    MANIFEST,
    Manifest,
    as_json,
    read_manifest,
    remove_optional_tables,
    set_aside,
    write_manifest,
)
from lpa_jax.studies.plan import Request
from lpa_jax.studies.record import Record, record_of_rows
from lpa_jax.studies.schedule import Schedule
from lpa_jax.sweeps import chunks, devices
from lpa_jax.sweeps.batches import key_words
from lpa_jax.sweeps.keeping import OPAQUE, Keeper, rows_of
from lpa_jax.sweeps.launches import Launch, with_earlier
from lpa_jax.sweeps.loop import fill
from lpa_jax.sweeps.progress import progress_bar
from lpa_jax.sweeps.table import Table


def filled(
    schedule: Schedule, name: str, folder: Path | None, request: Request, others: Sequence[Path]
) -> Record:
    """The results for every cell and seed. The folder is claimed. The `others` may hold some of its cells."""
    with settings_of(schedule.study):
        words = key_words(jax.random.key(schedule.study.seed, impl="threefry2x32"))
        names = {launch: launch.cells(words)[0] for launch in schedule.scored}
        cells = [[names[launch] for launch in curve] for curve in schedule.cells]

        writes = folder if devices.is_first_host() else None
        # The plan has read it too, but before the folder was claimed.
        earlier = read_manifest(writes) if writes and (writes / MANIFEST).exists() else None
        seeds = _seeds(schedule.study.seeds, writes, earlier, set(names.values()))
        study = schedule.study.model_copy(update={"seeds": seeds})
        if writes:
            _note_opaque_methods(schedule, request.note)
            if earlier:
                _set_aside_if_changed(writes, earlier, set(names.values()), request.note)
            entries = {"x": schedule.xs, "brackets": schedule.brackets, "cells": cells}
            write_manifest(writes, study, software_and_devices() | entries)

        # Two launches may turn out to compute the same.
        distinct = {cell: launch for launch, cell in names.items()}
        tables = [Table.empty(launch, seeds, [cell]) for cell, launch in distinct.items()]
        with Keeper(folder, tables) as keeper:
            keeper.load(rows for other in others for rows in chunks.read_chunks(other, []))
            if study.reports_time:
                _forget_untimed(tables, request.note)
            if earlier and (kept := sum(np.count_nonzero(table.done) for table in tables)):
                request.note(f"{folder} already holds {kept:,} of the {seeds * len(tables):,} runs.")
            is_finished = all(table.done.all() for table in tables)
            if writes and earlier and not (is_finished and as_json(earlier.study) == as_json(study)):
                remove_optional_tables(writes)
            batching = batching_of(schedule, seeds)
            with progress_bar(name, tables, request.progress) as advance:
                for table, lanes in fill(tables, words, batching):
                    table.seconds = min(table.seconds, _seconds(schedule, table.launch))
                    keeper.add(table, lanes)
                    advance(len(lanes))
    return record_of_rows(study, schedule.xs, cells, (rows_of(table, np.arange(seeds)) for table in tables))


def _seeds(asked: int, folder: Path | None, earlier: Manifest | None, cells: Container[str]) -> int:
    """Asking for fewer seeds than the last run drops none of those that these cells have."""
    stored = 0
    if folder and earlier and earlier.study.seeds > asked:
        for rows in chunks.read_chunks(folder, []):
            stored = max([stored, *(int(rows.seed[own].max()) + 1 for _, own in rows.by_cell(cells))])
        stored = min(stored, earlier.study.seeds)
    return max(asked, int(devices.from_first_host(np.array(stored))))


def _set_aside_if_changed(
    folder: Path, earlier: Manifest, cells: set[str], note: Callable[[str], object]
) -> None:
    if not earlier.names_cells:
        reason = "An earlier version of lpa_jax made this run, so it is computed again"
    else:
        curves = zip(layout.curves(earlier.study), earlier.entries["cells"], strict=True)
        changed = dict.fromkeys(curve.method.name for curve, own in curves if not cells.issuperset(own))
        if not changed:
            return
        reason = f"Cells of {', '.join(map(repr, changed))} have changed or gone"
    note(f"{reason}. The old results are set aside in {set_aside(folder, earlier)}.")


def _forget_untimed(tables: Sequence[Table], note: Callable[[str], object]) -> None:
    """A cell that was stored before the study reported times must run again to get one."""
    untimed = devices.from_first_host(np.array([t.done.any() and np.isinf(t.seconds) for t in tables]))
    for table in itertools.compress(tables, untimed):
        table.done[...] = False
    if untimed.any():
        note(f"The cells that were stored without their time run again: {np.count_nonzero(untimed):,}.")


def _note_opaque_methods(schedule: Schedule, note: Callable[[str], object]) -> None:
    curves = zip(layout.curves(schedule.study), schedule.cells, strict=True)
    opaque = (curve.method.name for curve, own in curves if any(each.fingerprint is None for each in own))
    for name in dict.fromkeys(opaque):
        note(f"Method {name!r} {OPAQUE}")


def _seconds(schedule: Schedule, scored: Launch) -> float:
    """The time of one seed of a cell, with its design and without its instance. Untimed, it is infinite."""
    steps = schedule.launcher.steps
    return sum(
        each.seconds for each in with_earlier([scored]) if not isinstance(steps[each], trials.Instance)
    )


def software_and_devices() -> dict[str, Any]:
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
