"""Keep tables in a folder: read what it has of them, and store what they gain."""

import collections
import logging
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from lpa_jax.sweeps import chunks, devices
from lpa_jax.sweeps.chunks import Rows
from lpa_jax.sweeps.table import Table

_STORE_EVERY = 1.0
"""Seconds of work that a kill may lose, beyond the batch in progress."""
OPAQUE = (
    "has a callback, a foreign function or a custom_vmap, in which an edit would not show. So its stored "
    "seeds are never used again."
)


class Keeper:
    """The link between tables and their folder, which the first host must hold as `chunks.only_writer`.

    With no folder, nothing is read or stored. On leaving its `with` block, by Ctrl-C too, it stores the rest.
    """

    def __init__(self, folder: Path | None, tables: Sequence[Table]) -> None:
        self._folder = folder if devices.is_first_host() else None
        self._tables = tables
        self._gained: dict[Table, list[np.ndarray]] = {}
        self._stored_at = -math.inf
        self.other_cells: set[str] = set()
        """The cells in the folder that are none of the tables'."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.store()

    def load(self, elsewhere: Iterable[Rows] = ()) -> None:
        """Fill in what the folder has, and then what is known `elsewhere`, on every host."""
        with devices.refusing_together():
            if self._folder is not None:
                self._load(self._folder, elsewhere)
        if devices.from_first_host(np.array(any(table.done.any() for table in self._tables))):
            devices.copy_from_first_host([x for table in self._tables for x in (table.done, *table.leaves)])

    def _load(self, folder: Path, elsewhere: Iterable[Rows]) -> None:
        places = collections.defaultdict(list)
        for table in self._tables:
            for point, cell in enumerate(table.cells):
                places[cell].append((table, point))

        damaged: list[Path] = []
        for rows in chunks.read_chunks(folder, damaged):
            self.other_cells.update(cell for cell in rows.cells if cell not in places)
            _fill_in(rows, places)
        for rows in elsewhere:
            for table, lanes in _fill_in(rows, places):
                self._gained.setdefault(table, []).append(lanes)

        chunks.clear_leftovers(folder)
        for path in damaged:
            logging.getLogger("lpa_jax").warning("%s is damaged; its seeds are computed again.", path)
            path.replace(path.with_suffix(".damaged"))

    def add(self, table: Table, lanes: np.ndarray) -> None:
        """Batches that finish quickly are stored together, so that a run does not leave a file for each."""
        if self._folder is not None:
            self._gained.setdefault(table, []).append(lanes)
            if time.monotonic() - self._stored_at > _STORE_EVERY:
                self.store()

    def store(self) -> None:
        if self._folder is not None and self._gained:
            groups = [rows_of(table, np.concatenate(lanes)) for table, lanes in self._gained.items()]
            chunks.write_chunk(self._folder, groups)
            self._gained, self._stored_at = {}, time.monotonic()


def rows_of(table: Table, lanes: np.ndarray) -> Rows:
    seeds, points = np.divmod(lanes, table.launch.points)
    present, cell = np.unique(points, return_inverse=True)
    return Rows(
        [table.cells[point] for point in present],
        cell.astype(np.min_scalar_type(len(present))),
        seeds.astype(np.uint32),
        [leaf[seeds, points] for leaf in table.leaves],
        table.seconds,
    )


def _fill_in(rows: Rows, places: dict[str, list[tuple[Table, int]]]) -> list[tuple[Table, np.ndarray]]:
    """Put these rows wherever their cells lack them, and give the lanes that each table has gained."""
    gained = []
    for cell, own in rows.by_cell(places):
        for table, point in places[cell]:
            new = own[rows.seed[own] < len(table.done)]
            new = new[~table.done[rows.seed[new], point]]
            dtypes = [leaf.dtype for leaf in table.leaves]
            # NumPy stores a dtype that is not its own, such as bfloat16, as plain bytes.
            leaves = [x[new].view(dtype) for x, dtype in zip(rows.leaves, dtypes, strict=True)]
            table.put(rows.seed[new], point, leaves)
            table.seconds = min(table.seconds, rows.seconds)
            if len(new):
                gained.append((table, rows.seed[new].astype(int) * table.launch.points + point))
    return gained
