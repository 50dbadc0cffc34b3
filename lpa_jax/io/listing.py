"""One file's cells as a list, whether it has one measurement to a line or is a wide table."""

import dataclasses
from collections.abc import Callable

import numpy as np

from lpa_jax.io.cells import JOINT
from lpa_jax.io.wide import Table

Label = tuple[str, ...]
"""A level of each of a side's factors."""


@dataclasses.dataclass(frozen=True)
class Side:
    """The rows, the columns or the numbered arms, in order of first appearance."""

    headers: tuple[str, ...]
    labels: list[Label]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(JOINT.join(parts) for parts in self.labels)


@dataclasses.dataclass(frozen=True)
class Listing:
    name: str
    sides: list[Side]
    positions: list[np.ndarray]
    """For each side, the number of each value's label."""
    values: np.ndarray
    """NaN for blanks."""
    value_header: str
    place: Callable[[int], str]
    notes: tuple[str, ...]
    lists_candidates: bool
    """Whether the first file had a cell with no value."""
    trials: np.ndarray | None = None
    """For each value, over how many trials it was counted."""
    trials_header: str | None = None
    unused: tuple[str, ...] = ()
    """The headers of the other columns of a long table."""
    is_wide: bool = False
    pending: frozenset[tuple[int, ...]] = frozenset()
    """The positions of the pending cells, which a later sheet lists with no value."""


def melted(name: str, table: Table) -> Listing:
    i, j = np.indices(table.values.shape).reshape(2, -1)
    sides = [Side(("row",), [(row,) for row in table.rows]), Side(("column",), [(c,) for c in table.columns])]

    def place(n: int) -> str:
        return f"row {table.rows[i[n]]!r}, column {table.columns[j[n]]!r}"

    return Listing(
        name,
        sides,
        [i, j],
        table.values.ravel(),
        "value",
        place,
        table.notes,
        bool(np.isnan(table.values).any()),
        is_wide=True,
    )


def pivoted(listing: Listing) -> np.ndarray:
    """The mean of each cell's values, or NaN."""
    shape, measured = tuple(len(side.labels) for side in listing.sides), ~np.isnan(listing.values)
    return cell_means(
        np.ravel_multi_index(listing.positions, shape)[measured], listing.values[measured], shape
    )


def cell_means(index: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A table with the mean of the values at each flat index, or NaN."""
    k = int(np.prod(shape))
    with np.errstate(invalid="ignore"):
        return (np.bincount(index, values, k) / np.bincount(index, minlength=k)).reshape(shape)
