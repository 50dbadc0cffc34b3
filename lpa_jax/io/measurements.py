"""Measurements from files: one to a line, or a wide table with blanks."""

import dataclasses
import difflib
from collections.abc import Sequence

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.arms.sets import entries
from lpa_jax.estimators.samples import Samples
from lpa_jax.io.arms import LabelledArms
from lpa_jax.io.cells import key
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.limits import check_cells
from lpa_jax.io.listing import Listing
from lpa_jax.io.tables import read_listing


@dataclasses.dataclass(frozen=True)
class Measurements:
    r"""What a file of measurements holds.

    Attributes:
        samples: The measurements that are not blank.
        arms: Their arms with labels: those given, or else the entries of the table.
        skipped: How many were blank.
        notes: How the file was read, and what was assumed or left out.
        trials: If the file has them, how many trials each value was counted over. `posterior` and `estimate`
            take the values divided by these.

    Examples:
        >>> _ = Path("t.csv").write_text("seed,north,south\npea,1.5,2\noat,4,\n")
        >>> lpa.io.read_measurements("t.csv").skipped
        1
    """

    samples: Samples
    arms: LabelledArms
    skipped: int
    notes: tuple[str, ...]
    trials: np.ndarray | None = None


def read_measurements(
    path: PathLike, arms: LabelledArms | None = None, dialect: Dialect | None = None
) -> Measurements:
    r"""A table of `arm,value` or `row,column,value`, a wide table with blanks, or MovieLens ratings.

    Without `arms`, the rows and columns are those of the matrix itself, in order of first appearance.

    Examples:
        >>> _ = Path("t.csv").write_text("seed,north,south\npea,1.5,2\noat,4,\n")
        >>> lpa.io.read_measurements("t.csv").samples.response.tolist()
        [1.5, 2.0, 4.0]
    """
    return measurements_in(read_listing(path, dialect), arms)


def measurements_in(listing: Listing, arms: LabelledArms | None) -> Measurements:
    measured = np.flatnonzero(~np.isnan(listing.values))
    if not len(measured):
        raise ValueError(f"{listing.name} holds no measurements; fill in its values first.")
    arms = arms or entries_of(listing)
    index = arm_numbers(listing, arms, measured)
    return Measurements(
        Samples(arms.arms, index, listing.values[measured]),
        arms,
        len(listing.values) - len(measured),
        listing.notes,
        None if listing.trials is None else listing.trials[measured],
    )


def entries_of(listing: Listing) -> LabelledArms:
    if len(listing.sides) == 1:
        raise ValueError(f"{listing.name} lists arms by number; give their file with --arms.")
    rows, columns = (side.names for side in listing.sides)
    if not rows:
        raise ValueError(f"{listing.name} has a header and no rows below it.")
    check_cells(listing.name, len(rows), len(columns))
    return LabelledArms(entries(len(rows), len(columns)), (rows, columns), (rows, columns))


def arm_numbers(listing: Listing, arms: LabelledArms, lines: np.ndarray) -> np.ndarray:
    if len(listing.sides) != len(arms.labels):
        raise ValueError(
            f"{listing.name} needs the headers {','.join(arms.headers)},value to match these arms."
        )
    index = np.zeros(len(lines), np.int64)
    for kind, side, positions, known in zip(
        arms.headers, listing.sides, listing.positions, arms.labels, strict=True
    ):
        number = {name: i for i, name in enumerate(known)}
        found = np.array([number.get(name, -1) for name in side.names])[positions[lines]]
        if np.any(found < 0):
            at = int(lines[found.argmin()])
            raise ValueError(
                f"{listing.name}, {listing.place(at)}: {_unknown(kind, side.names[positions[at]], known)}"
            )
        index = index * len(known) + found
    return index


def _unknown(kind: str, name: str, known: Sequence[str]) -> str:
    if kind == "arm":
        return f"there is no arm {name!r}; arms are numbered 0 to {len(known) - 1}."
    near = [k for k in known if key(k).lstrip("0") == key(name).lstrip("0")] or difflib.get_close_matches(
        name, known
    )
    return f"the {kind} {name!r} is not among the arms" + (f"; the nearest is {near[0]!r}." if near else ".")


def as_rates(read: Measurements) -> Samples:
    """The samples with each line's value over its trials as the response."""
    if read.trials is None:
        return read.samples
    return Samples(read.samples.arms, read.samples.index, np.asarray(read.samples.response) / read.trials)
