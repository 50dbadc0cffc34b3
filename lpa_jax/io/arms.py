"""Arms from files, with the labels that users know them by."""

import dataclasses

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.arms.sets import ArmSet, as_arms, bilinear
from lpa_jax.io.arrays import is_array_file, read_array
from lpa_jax.io.cells import Dialect
from lpa_jax.io.wide import Table, read_table


@dataclasses.dataclass(frozen=True)
class LabelledArms:
    """An arm set and its names.

    Attributes:
        arms: The arm set.
        labels: One tuple of labels for dense arms, which are numbered from 0. Two for pairs: rows, columns.
        axes: The labels of the rows and the columns of Θ, if it has any.
        notes: What the reader assumed or left out.
    """

    arms: ArmSet
    labels: tuple[tuple[str, ...], ...]
    axes: tuple[tuple[str, ...], tuple[str, ...]] | None
    notes: tuple[str, ...] = ()

    @property
    def headers(self) -> tuple[str, ...]:
        """`("arm",)` or `("row", "column")`."""
        return ("arm",) if len(self.labels) == 1 else ("row", "column")

    def name(self, arm: int) -> tuple[str, ...]:
        """The labels of the arm with this index."""
        position = np.unravel_index(arm, [len(labels) for labels in self.labels])
        return tuple(labels[i] for labels, i in zip(self.labels, position, strict=True))


def read_arms(*paths: PathLike, dialect: Dialect | None = None) -> LabelledArms:
    """One array file of shape (K, d1, d2), or two feature tables: rows, then columns."""
    if len(paths) == 2:
        x, z = (read_matrix(path, dialect, blanks=False) for path in paths)
        return LabelledArms(
            bilinear(x.values, z.values), (x.rows, z.rows), (x.columns, z.columns), x.notes + z.notes
        )
    if len(paths) != 1 or not is_array_file(paths[0]):
        raise ValueError(
            "Arms are one array file (.npy, .npz or .mat), or two feature tables: rows, then columns."
        )
    array = read_array(paths[0], dialect)
    if array.ndim != 3 or not array.size:
        raise ValueError(f"{paths[0]} has shape {array.shape}; arms need the shape (K, d1, d2).")
    return LabelledArms(as_arms(array), (_numbered(len(array)),), None)


def read_matrix(path: PathLike, dialect: Dialect | None, blanks: bool) -> Table:
    """A wide table, or a two-dimensional array whose rows and columns are numbered from 0."""
    if not is_array_file(path):
        return read_table(path, dialect, blanks=blanks)
    array = read_array(path, dialect)
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{path} has shape {array.shape}; a table needs rows and columns.")
    bad = np.argwhere(np.isinf(array) if blanks else ~np.isfinite(array))
    if len(bad):
        raise ValueError(f"{path}, row {bad[0][0]}, column {bad[0][1]}: not a finite number; mend it.")
    return Table(array, _numbered(array.shape[0]), _numbered(array.shape[1]), ())


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
