"""Make features from the levels of the factors that label the rows and columns."""

import dataclasses

import numpy as np

from lpa_jax.io.cells import JOINT
from lpa_jax.io.listing import Side
from lpa_jax.io.wide import Table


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
    """The features that `posterior` gets for a side. A side of one factor has none."""
    return indicators(side).values if len(levels_of(side)) > 1 else None


def independent(table: Table) -> Table:
    """The table without the columns that are linear combinations of earlier ones."""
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
