"""Arms from files, with the labels that users know them by."""

import dataclasses

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.arms import structured
from lpa_jax.arms.sets import ArmSet, as_arms, bilinear
from lpa_jax.io import descriptors
from lpa_jax.io.arrays import is_array_file, read_matrices
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.tables import numbered, read_features, read_listing
from lpa_jax.io.wide import Table


@dataclasses.dataclass(frozen=True)
class LabelledArms:
    r"""An arm set and its names.

    Attributes:
        arms: The arm set.
        labels: One tuple of labels for dense arms, which are numbered from 0. Two for pairs: rows, columns.
        axes: The labels of the rows and the columns of Θ, if it has any.
        notes: How the files were read, and what was assumed or left out.

    Examples:
        >>> _ = Path("x.csv").write_text("name,mass\nred,1.5\nblue,2\n")
        >>> lpa.io.read_arms("x.csv", "x.csv").name(1)
        ('red', 'blue')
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


def read_arms(
    *paths: PathLike, dialect: Dialect | None = None, subspace: bool = False, hermitian: bool = False
) -> LabelledArms:
    r"""One array file of shape (K, d1, d2), or two feature tables: rows, then columns.

    Or with `Dialect(columns=...)`, one table of a measurement to a line. The arms are then all pairs of its
    rows and columns, and the levels of their factors are the features.

    `subspace` and `hermitian` mark the arms, as the functions of those names in `lpa.arms` do.

    Examples:
        >>> _ = Path("x.csv").write_text("name,mass\nred,1.5\nblue,2\n")
        >>> lpa.io.read_arms("x.csv", "x.csv").arms.shape
        (4, 1, 1)
    """
    if hermitian and not (len(paths) == 1 and is_array_file(paths[0])):
        raise ValueError("Hermitian arms are one array file (.npy, .npz or .mat) of shape (K, d, d).")
    read = _unmarked(paths, dialect, hermitian)
    return in_their_span(read) if subspace else read


def in_their_span(read: LabelledArms) -> LabelledArms:
    arms = structured.subspace(read.arms)
    found = f"Θ is taken to lie in the arms' span: {int(arms._unknowns):,} of {arms.dimension:,} dimensions."
    return dataclasses.replace(read, arms=arms, notes=(*read.notes[:-1], " ".join([*read.notes[-1:], found])))


def _unmarked(paths: tuple[PathLike, ...], dialect: Dialect | None, hermitian: bool) -> LabelledArms:
    if len(paths) == 2:
        return paired(*(read_features(path, dialect) for path in paths))
    if len(paths) == 1 and not is_array_file(paths[0]) and dialect and len(dialect.columns) == 3:
        listing = read_listing(paths[0], dialect)
        x, z = (descriptors.independent(descriptors.indicators(side)) for side in listing.sides)
        return dataclasses.replace(paired(x, z), notes=listing.notes)
    if len(paths) != 1 or not is_array_file(paths[0]):
        raise ValueError(
            "Arms are one array file (.npy, .npz or .mat), two feature tables (rows, then columns), or one "
            "table whose factors --columns names."
        )
    array = read_matrices(paths[0], dialect, "arms", allow_complex=hermitian)
    reading = (
        f"{paths[0]} was read as {len(array):,} arms of shape {array.shape[1]}×{array.shape[2]}, "
        "numbered from 0."
    )
    return LabelledArms(
        (structured.hermitian if hermitian else as_arms)(array), (numbered(len(array)),), None, (reading,)
    )


def paired(x: Table, z: Table) -> LabelledArms:
    return LabelledArms(
        bilinear(x.values, z.values), (x.rows, z.rows), (x.columns, z.columns), x.notes + z.notes
    )
