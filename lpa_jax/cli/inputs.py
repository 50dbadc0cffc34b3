"""The arms and tables that commands start from. Import it only once JAX is set up."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lpa_jax.cli.options import ArmFlags
from lpa_jax.io import descriptors
from lpa_jax.io.arms import LabelledArms, in_their_span, paired, read_arms
from lpa_jax.io.arrays import is_array_file
from lpa_jax.io.cells import JOINT, read_cells
from lpa_jax.io.components import Components
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.listing import Listing, Side
from lpa_jax.io.long import long_listing
from lpa_jax.io.measurements import arm_numbers, entries_of
from lpa_jax.io.tables import read_features
from lpa_jax.io.wide import Table

_STANDARDISE_ADVICE = (
    "To centre and scale the features, add a constant, and cut them to what can be spanned, add --standardise"
)
_FILLED_PLAN_SHARE = 0.75
"""If this share of a sheet is filled in, its blanks count as failed measurements, and not as candidates."""
_MAX_REDUNDANT_UNKNOWNS = 4096
"""The most unknowns that an estimate accepts if the features are linearly dependent."""


def is_one_side(paths: Sequence[Path], dialect: Dialect, marks: ArmFlags) -> bool:
    """Whether `--arms` gives the features of only the rows, or only the columns."""
    if len(paths) != 1 or marks.hermitian or is_array_file(paths[0]):
        return False
    # A file with the headers of --columns lists factors, and not features.
    with contextlib.suppress(ValueError):
        return len(dialect.columns) != 3 or long_listing(read_cells(paths[0], dialect)) is None
    return True


def feature_tables(
    paths: Sequence[Path], dialect: Dialect, listing: Listing, blanks: bool
) -> list[Table | None]:
    """The feature tables of the rows and of the columns.

    A single table goes to the side whose labels it has.
    """
    tables = [read_features(path, dialect, blanks) for path in paths]
    if len(tables) == 2:
        return list(tables)
    if len(tables) > 2 or len(listing.sides) != 2:
        raise ValueError(
            "For a table, --arms gives the features of its rows, of its columns, or of each in turn."
        )
    known = set(tables[0].rows)
    rows, columns = ((len(known & set(s.names)) / len(s.names), known == set(s.names)) for s in listing.sides)
    if rows == columns:
        fit = "both the rows and the columns" if rows[0] else "neither the rows nor the columns"
        raise ValueError(f"The labels of {paths[0]} fit {fit} of {listing.name}; give --arms for each side.")
    return [tables[0], None] if rows > columns else [None, tables[0]]


def components_of(paths: Sequence[Path], dialect: Dialect, marks: ArmFlags) -> Components:
    if len(paths) != 2 or marks.hermitian:
        raise ValueError("--standardise needs two feature tables, rows and then columns; leave it out.")
    return Components(list(map(str, paths)), [read_features(path, dialect, blanks=True) for path in paths])


def arms_as_given(paths: Sequence[Path], dialect: Dialect, marks: ArmFlags, must_span: bool) -> LabelledArms:
    if len(paths) != 2 or marks.hermitian:
        return marked(read_arms(*paths, dialect=dialect, hermitian=marks.hermitian), marks)
    tables = [read_features(path, dialect) for path in paths]
    (m, d1), (n, d2) = (table.values.shape for table in tables)
    if (must_span and not marks.subspace) or d1 * d2 > _MAX_REDUNDANT_UNKNOWNS:
        ranks = [descriptors.rank_of(table.values) for table in tables]
        faults = [
            f"{path} has {len(table.columns):,} features for {len(table.rows):,} rows, and only "
            f"{rank:,} are independent"
            for path, table, rank in zip(paths, tables, ranks, strict=True)
            if rank < len(table.columns)
        ]
        if faults:
            raise ValueError(
                f"These {m * n:,} arms cannot span {d1 * d2:,} dimensions: {'; '.join(faults)}. If Θ lies in "
                f"their span, say so with --subspace. {_STANDARDISE_ADVICE}"
            )
    return marked(paired(*tables), marks)


def marked(arms: LabelledArms, marks: ArmFlags) -> LabelledArms:
    return in_their_span(arms) if marks.subspace else arms


def measured_arms(paths: Sequence[Path], dialect: Dialect, marks: ArmFlags, listing: Listing) -> LabelledArms:
    """The arms for an estimate from `listing`."""
    if marks.standardise:
        components = components_of(paths, dialect, marks)
        labelled = paired(*components.tables((0, 0)))
        has_value = ~np.isnan(listing.values)
        planned = cells = arm_numbers(listing, labelled, np.flatnonzero(has_value))
        if not listing.is_wide and has_value.mean() >= _FILLED_PLAN_SHARE:
            with contextlib.suppress(ValueError):  # A line with no value may name an unknown arm.
                planned = arm_numbers(listing, labelled, np.arange(len(has_value)))
        return marked(paired(*components.tables(components.for_cells(cells, planned))), marks)
    if not is_one_side(paths, dialect, marks):
        return arms_as_given(paths, dialect, marks, must_span=False)
    tables = feature_tables(paths, dialect, listing, blanks=False)
    sides = (
        t or descriptors.independent(descriptors.indicators(s))
        for t, s in zip(tables, listing.sides, strict=True)
    )
    return marked(paired(*sides), marks)


@dataclasses.dataclass(frozen=True)
class Screen:
    """A table's cells, and what is known of its rows and columns."""

    arms: LabelledArms
    features: list[np.ndarray | None]


def screen_from(listing: Listing, paths: Sequence[Path], dialect: Dialect) -> Screen:
    """Build a screen.

    A feature table lists the rows or the columns; without one, the labels' factors are the features.
    """
    if len(listing.sides) == 1:
        raise ValueError(
            f"{listing.name} lists arms by number; give their array with --arms, to lpa estimate."
        )
    tables = feature_tables(paths, dialect, listing, blanks=True) if paths else [None, None]
    sides, features, notes = [], [], []
    for kind, table, own in zip(("row", "column"), tables, listing.sides, strict=True):
        if table is None:
            sides.append(own)
            features.append(descriptors.side_information(own))
            factors = len(descriptors.levels_of(own))
            notes += [f"The labels of the {kind}s are made of {factors} factors."] * (factors > 1)
            continue
        values = np.ma.masked_invalid(table.values)
        sides.append(Side((kind,), [(name,) for name in table.rows]))
        features.append(np.where(values.mask, values.mean(axis=0).filled(0), values.data))
        notes += [*table.notes, *["Blank features were given their column's mean."] * bool(values.mask.any())]
    arms = entries_of(dataclasses.replace(listing, sides=sides))
    return Screen(dataclasses.replace(arms, notes=tuple(dict.fromkeys(notes))), features)


def sheet_lines(
    listing: Listing | None, arms: LabelledArms, chosen: np.ndarray
) -> tuple[list[str], list[list[str]]]:
    """The headers of a sheet to fill in, as in the user's file, and these arms' labels under them."""
    names = [arms.name(int(k)) for k in chosen]
    if listing is None:
        return [*arms.headers, "value"], list(map(list, names))
    parts = [dict(zip(side.names, side.labels, strict=True)) for side in listing.sides]

    def levels(side: int, name: str) -> Sequence[str]:
        return parts[side].get(name) or name.split(JOINT, len(listing.sides[side].headers) - 1)

    headers = [header for side in listing.sides for header in side.headers]
    lines = [[level for side, name in enumerate(each) for level in levels(side, name)] for each in names]
    return [*headers, listing.value_header], lines


def blank_sheet(
    listing: Listing, arms: LabelledArms, chosen: np.ndarray
) -> tuple[list[str], list[list[str]]]:
    """`sheet_lines`, with empty cells for the values and any trials."""
    (*labels, value), lines = sheet_lines(listing, arms, chosen)
    blanks = [value] if listing.trials_header is None else [listing.trials_header, value]
    return [*labels, *blanks], [[*line, *[""] * len(blanks)] for line in lines]


def value_title(listing: Listing, family: str) -> str:
    """The name of the estimated quantity, for the title of a plot."""
    if listing.trials_header:
        return f"{listing.value_header} / {listing.trials_header}"
    return listing.value_header if family == "gaussian" else f"rate of {listing.value_header}"
