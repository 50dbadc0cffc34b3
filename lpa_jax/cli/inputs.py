"""The arms and tables that commands start from. Import it only once JAX is set up."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from lpa_jax.cli.options import Marks
from lpa_jax.estimators.samples import Samples
from lpa_jax.io import descriptors
from lpa_jax.io.arms import LabelledArms, in_their_span, paired, read_arms
from lpa_jax.io.cells import JOINT
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.listing import Listing, Side
from lpa_jax.io.measurements import entries_of
from lpa_jax.io.tables import read_features
from lpa_jax.io.wide import Table
from lpa_jax.tables.belief import Posterior
from lpa_jax.tables.posterior import posterior

_MEND = (
    "To centre and scale the features, add a constant, and cut them to what can be spanned, add --standardise"
)
_MOST_REDUNDANT = 4096
"""The most unknowns that an estimate takes on when the features cannot tell them apart."""


def feature_tables(paths: Sequence[Path], dialect: Dialect, blanks: bool) -> list[Table]:
    return [read_features(path, dialect, blanks) for path in paths]


def arms_from(
    paths: Sequence[Path], dialect: Dialect, marks: Marks, measurements: float | None, must_span: bool
) -> LabelledArms:
    read = _from_files(paths, dialect, marks, measurements, must_span and not marks.subspace)
    return in_their_span(read) if marks.subspace else read


def _from_files(
    paths: Sequence[Path], dialect: Dialect, marks: Marks, measurements: float | None, must_span: bool
) -> LabelledArms:
    standardise = marks.standardise
    if len(paths) != 2 or marks.hermitian:
        if standardise:
            raise ValueError("--standardise needs two feature tables, rows and then columns; leave it out.")
        return read_arms(*paths, dialect=dialect, hermitian=marks.hermitian)
    tables = feature_tables(paths, dialect, blanks=standardise)
    if standardise:
        return paired(*descriptors.standardised(list(map(str, paths)), tables, measurements))
    (m, d1), (n, d2) = (table.values.shape for table in tables)
    if must_span or d1 * d2 > _MOST_REDUNDANT:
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
                f"their span, say so with --subspace. {_MEND}"
            )
    return paired(*tables)


def check_level(
    paths: Sequence[Path], arms: LabelledArms, residuals: np.ndarray, response: np.ndarray
) -> list[str]:
    """Features with no constant cannot give a common level. If the data have one, refuse or note it."""
    sides = list(map(np.asarray, arms.arms.features or ())) if len(paths) == 2 else []
    lacking = [
        str(path) for path, side in zip(paths, sides, strict=False) if not descriptors.has_constant(side)
    ]
    shifted = residuals.mean() ** 2 * len(residuals) > 16 * residuals.var() + 1e-12 * np.mean(response**2)
    if not lacking or not shifted:
        return []
    cause = (
        f"The features in {' and '.join(lacking)} lack a constant, so they miss the values' common "
        f"level. {_MEND}"
    )
    if np.mean(residuals**2) > response.var():
        raise ValueError(cause)
    return [cause]


@dataclasses.dataclass(frozen=True)
class Screen:
    """A table's cells, and what is known of its rows and columns."""

    arms: LabelledArms
    features: list[np.ndarray | None]

    def believe(self, seed: int, samples: Samples) -> Posterior:
        return posterior(jax.random.key(seed), samples, *self.features)


def screen_from(listing: Listing, paths: Sequence[Path], dialect: Dialect) -> Screen:
    """With two feature tables, their rows are the table's rows and columns."""
    if not paths:
        arms, features = entries_of(listing), list(map(descriptors.side_information, listing.sides))
        counts = [len(descriptors.levels_of(side)) for side in listing.sides]
        used = tuple(
            f"The labels of the {kind} are made of {n} factors."
            for kind, n in zip(("rows", "columns"), counts, strict=True)
            if n > 1
        )
        return Screen(dataclasses.replace(arms, notes=used), features)
    if len(paths) != 2:
        raise ValueError(
            "For a table, give --arms twice: the features of its rows, then those of its columns."
        )
    tables = feature_tables(paths, dialect, blanks=True)
    sides = [
        Side((kind,), [(name,) for name in t.rows]) for kind, t in zip(("row", "column"), tables, strict=True)
    ]
    notes = tuple(note for table in tables for note in table.notes)
    notes += ("Blank features were given their column's mean.",) * any(
        np.isnan(t.values).any() for t in tables
    )
    filled = [np.ma.masked_invalid(table.values) for table in tables]
    arms = dataclasses.replace(entries_of(dataclasses.replace(listing, sides=sides)), notes=notes)
    return Screen(arms, [np.where(x.mask, x.mean(axis=0).filled(0), x.data) for x in filled])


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
