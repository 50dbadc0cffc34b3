"""Simulators built from a user's data."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lpa_jax.io.arrays import read_matrices
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.listing import cell_means
from lpa_jax.io.measurements import read_measurements
from lpa_jax.io.tables import read_table
from lpa_jax.studies.description import Problem

NEEDS = {
    "screen": "This study needs your filled table: pass --data FILE, and --columns if it is a long one.",
    "table": "This study needs your table: pass --data FILE, with labelled rows and columns and no blanks.",
    "movielens": "This study needs the MovieLens ratings, which may not be redistributed. Get ml-100k from "
    "https://grouplens.org/datasets/movielens/ and pass its u.data, or a ratings.csv, with --data FILE.",
}


class Source(NamedTuple):
    """A table's singular value decomposition, and what the reader noted."""

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    notes: tuple[str, ...]

    def features(self, shape: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The leading singular vectors."""
        if max(shape) > len(self.values):
            raise ValueError(
                f"The study needs {max(shape)} singular vectors, and the data has {len(self.values)}; "
                "lower problem.shape in a copy of the study."
            )
        return self.left[:, : shape[0]], self.right[:, : shape[1]]


def load(problem: Problem, path: Path, dialect: Dialect | None) -> Source:
    matrix, notes = _table(path, dialect) if problem.arms == "table" else _ratings(path, dialect)
    u, s, vt = np.linalg.svd(matrix if problem.arms == "table" else _completed(matrix), full_matrices=False)
    if s[0] == 0:
        raise ValueError(f"{path} holds only zeros, so there is nothing to recover.")
    # Fix the signs, so that they are the same on every platform.
    signs = np.sign(u[np.abs(u).argmax(axis=0), np.arange(len(s))])
    return Source(u * signs, s, vt.T * signs, notes)


def read_targets(path: Path) -> np.ndarray:
    return read_matrices(path, None, "targets", allow_complex=True)


def _table(path: Path, dialect: Dialect | None) -> tuple[np.ndarray, tuple[str, ...]]:
    table = read_table(path, dialect, blanks=False)
    return table.values, table.notes


def _ratings(path: Path, dialect: Dialect | None) -> tuple[np.ndarray, tuple[str, ...]]:
    read = read_measurements(path, dialect=dialect)
    index, ratings = np.asarray(read.samples.index), np.asarray(read.samples.response)
    matrix = cell_means(index, ratings, read.samples.arms.shape[1:])
    # Sort by label, so that the order of the file's lines does not matter.
    order = [sorted(range(len(side)), key=side.__getitem__) for side in read.arms.labels]
    return matrix[np.ix_(*order)], read.notes


def _completed(ratings: np.ndarray) -> np.ndarray:
    try:
        from sklearn.impute import KNNImputer
    except ImportError:
        raise ValueError(
            "This study needs scikit-learn; install lpa_jax with its extra [movielens]."
        ) from None
    return KNNImputer().fit_transform(ratings)


def table_instance(
    source: Source, shape: list[int], rank: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Features of at most unit length, the table's rank-r part as Θ*, and the residual's noise level.

    The units are such that Θ* has unit Frobenius norm, so an error reads as a relative one.
    """
    x, z = source.features(shape)
    x_unit, z_unit = (np.linalg.norm(side, axis=1).max() for side in (x, z))
    theta = np.zeros(shape)
    theta[range(rank), range(rank)] = source.values[:rank] * x_unit * z_unit
    residual = np.sum(source.values[rank:] ** 2) / max(1, (len(x) - rank) * (len(z) - rank))
    unit = float(np.linalg.norm(theta))
    return x / x_unit, z / z_unit, theta / unit, float(np.sqrt(residual)) / unit
