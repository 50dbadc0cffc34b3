"""Features from what users have: the levels of factors, and raw descriptors."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from lpa_jax.io.cells import JOINT
from lpa_jax.io.listing import Side
from lpa_jax.io.wide import Table

_MOST_UNKNOWNS = 400
"""Beyond this many, a design takes minutes."""


def levels_of(side: Side) -> list[tuple[str, ...]]:
    """Each factor's level on every line. Labels that all have as many parts, as in `a|b`, are factors too."""
    labels = side.labels
    if len(side.headers) == 1 and len({name.count(JOINT) for name in side.names}) == 1:
        labels = [tuple(name.split(JOINT)) for name in side.names]
    return list(zip(*labels, strict=True))


def indicators(side: Side) -> Table:
    """A column of 0 and 1 for each level of each factor."""
    factors = levels_of(side)
    headers = (
        side.headers if len(side.headers) == len(factors) else [f"part {n + 1}" for n in range(len(factors))]
    )
    columns = {
        f"{header} = {level}" if len(factors) > 1 else level: np.array(levels) == level
        for header, levels in zip(headers, factors, strict=True)
        for level in dict.fromkeys(levels)
    }
    return Table(np.array(list(columns.values()), float).T, side.names, tuple(columns), ())


def side_information(side: Side) -> np.ndarray | None:
    """For `posterior`. A side of one factor has none."""
    return indicators(side).values if len(levels_of(side)) > 1 else None


def independent(table: Table) -> Table:
    """Without the columns that earlier ones determine."""
    basis = np.zeros((len(table.rows), 0))
    kept: list[int] = []
    for j, column in enumerate(table.values.T):
        rest = column - basis @ (basis.T @ column)
        if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(column):
            basis, kept = np.c_[basis, rest / np.linalg.norm(rest)], [*kept, j]
    return dataclasses.replace(
        table, values=table.values[:, kept], columns=tuple(table.columns[j] for j in kept)
    )


def rank_of(values: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(values / np.maximum(np.abs(values).max(axis=0), 1e-300)))


def has_constant(values: np.ndarray) -> bool:
    return rank_of(np.c_[values, np.ones(len(values))]) == rank_of(values)


def standardised(names: Sequence[str], tables: Sequence[Table], measurements: float | None) -> list[Table]:
    """A constant and leading principal components on each side, for two measurements to an unknown."""
    components = list(map(_components, tables))
    shares = [sizes**2 / np.sum(sizes**2) for _, sizes in components]
    counts = [len(share) for share in shares]
    most = (
        _MOST_UNKNOWNS
        if measurements is None
        else min(max(4, measurements / 2), measurements, _MOST_UNKNOWNS)
    )
    while (1 + counts[0]) * (1 + counts[1]) > max(most, 1):
        # Give up the least variance for each unknown that is saved.
        losses = [share[n - 1] * (1 + n) if n else np.inf for share, n in zip(shares, counts, strict=True)]
        counts[int(np.argmin(losses))] -= 1
    made = []
    for name, table, (vectors, _), share, n in zip(names, tables, components, shares, counts, strict=True):
        values = np.c_[np.ones(len(vectors)), vectors[:, :n] * len(vectors) ** 0.5]
        gaps = int(np.isnan(table.values).any(axis=0).sum())
        kept = (
            f"{name}: its {len(table.columns):,} features were centred and scaled, and cut to a "
            f"constant and {n} "
            f"principal components, with {share[:n].sum():.0%} of their variance."
        ) + f" {gaps} with blanks were left out." * bool(gaps)
        columns = "constant", *(f"component {i + 1}" for i in range(n))
        made.append(Table(values / (1 + n) ** 0.5, table.rows, columns, (*table.notes, kept)))
    return made


def _components(table: Table) -> tuple[np.ndarray, np.ndarray]:
    values = table.values[:, np.ptp(table.values, axis=0) > 1e-12 * np.abs(table.values).max(axis=0)]
    if not values.size:
        return values, np.zeros(0)
    vectors, sizes, _ = np.linalg.svd(
        (values - values.mean(axis=0)) / values.std(axis=0), full_matrices=False
    )
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(sizes))])
    real = sizes > 1e-6 * sizes[0]
    return vectors[:, real], sizes[real]
