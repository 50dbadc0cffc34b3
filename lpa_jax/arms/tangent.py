"""Arms on the tangent space of the rank-r matrices, at a matrix whose subspaces are the first r axes.

That space has the `k = r·(d1 + d2 − r)` entries in the first r rows or columns. They are numbered as in
`vec`: the first r columns whole, and then the first r rows of the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax._jax import precise
from lpa_jax.arms.dense import DenseArms
from lpa_jax.arms.interface import ArmSet, operand
from lpa_jax.linalg.vec import outers, unvec, vec


def tangent_dimension(shape: tuple[int, ...], rank: int) -> int:
    return rank * (shape[-2] + shape[-1] - rank)


def tangent_entries(shape: tuple[int, ...], rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each of the k entries."""
    d1, d2 = shape[-2:]
    columns, rows = np.nonzero(np.logical_or.outer(np.arange(d2) < rank, np.arange(d1) < rank))
    return rows, columns


def on_tangent(matrices: Array, rank: int) -> Array:
    """Those entries of matrices (..., d1, d2), shape (..., k)."""
    return _joined(matrices[..., :rank], matrices[..., :rank, rank:])


def from_tangent(entries: Array, shape: tuple[int, ...], rank: int) -> Array:
    """The matrix that has these k entries, and zeros elsewhere."""
    columns, rows = _split(entries, shape, rank)
    return jnp.c_[columns, jnp.pad(rows, ((0, shape[-2] - rank), (0, 0)))]


def of_pairs(x: Array, z: Array, rank: int) -> Array:
    """`on_tangent` of `outer(x, z)`, for features (..., d1) and (..., d2) with the same leading axes."""
    return _joined(x[..., :, None] * z[..., None, :rank], x[..., :rank, None] * z[..., None, rank:])


def _joined(columns: Array, rows: Array) -> Array:
    lead = columns.shape[:-2]
    return jnp.concatenate([vec(columns), rows.mT.reshape(*lead, rows.shape[-2] * rows.shape[-1])], axis=-1)


def _split(entries: Array, shape: tuple[int, ...], rank: int) -> tuple[Array, Array]:
    """The first r columns, and the rest of the first r rows."""
    d1, d2 = shape[-2:]
    return unvec(entries[: d1 * rank], (d1, rank)), unvec(entries[d1 * rank :], (rank, d2 - rank))


class TangentArms(DenseArms):
    """All pairs of a row of `x` and a row of `z`, as k×1 matrices of their entries on the tangent space.

    A matrix there has rank 2r at most, so `values` costs 2r for each arm, and not k. The arms become vectors
    only for code that reads them so.
    """

    x: Array
    z: Array
    rank: int

    def __init__(self, x: Array, z: Array, rank: int) -> None:
        vars(self).update(x=x, z=z, rank=rank)

    @property  # type: ignore[misc]
    def vectors(self) -> Array:
        return self.take(jnp.arange(len(self))).mT

    @property
    def sides(self) -> tuple[int, int]:
        """(d1, d2)."""
        return self.x.shape[-1], self.z.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.x.shape[-2] * self.z.shape[-2], tangent_dimension(self.sides, self.rank), 1

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    def take(self, index: Array) -> Array:
        row, column = jnp.divmod(index, len(self.z))
        return of_pairs(self.x[row], self.z[column], self.rank)[..., None]

    @precise
    def values(self, theta: Array) -> Array:
        left, right = self._factors(operand("theta", theta, self.shape[1:]))
        return (left @ right.T).ravel()

    @precise
    def combine(self, coefficients: Array) -> Array:
        (x, z), r, table = (self.x, self.z), self.rank, self._table("coefficients", coefficients)
        return _joined(x.T @ (table @ z[:, :r]), (x[:, :r].T @ table) @ z[:, r:])[:, None]

    @precise
    def gram(self, weights: Array, other: Any = None) -> Array:
        if other is not None:
            return super().gram(weights, other)
        (x, z), r, table = (self.x, self.z), self.rank, self._table("weights", weights)
        (d1, d2), x_in, z_in, z_out = self.sides, x[:, :r], z[:, :r], z[:, r:]
        in_columns, in_rows = r * d1, r * (d2 - r)

        # Each block is summed over one side's features first, so that no array has a row for each arm.
        columns = outers(table @ outers(z_in, z_in), x).T @ x
        rows = z_out.T @ outers(table.T @ outers(x_in, x_in), z_out)
        across = outers(x, x_in).T @ table @ outers(z_in, z_out)
        columns = columns.reshape(r, r, d1, d1).transpose(0, 2, 1, 3).reshape(in_columns, in_columns)
        rows = rows.reshape(d2 - r, r, r, d2 - r).transpose(0, 1, 3, 2).reshape(in_rows, in_rows)
        across = across.reshape(d1, r, r, d2 - r).transpose(2, 0, 3, 1).reshape(in_columns, in_rows)
        return jnp.block([[columns, across], [across.T, rows]])

    def quadratic(self, matrix: Array) -> Array:
        matrix = operand("matrix", matrix, (self.dimension,) * 2).astype(self.dtype)
        return jax.linear_transpose(self.gram, jax.ShapeDtypeStruct(self.shape[:1], self.dtype))(matrix)[0]

    def _factors(self, theta: Array) -> tuple[Array, Array]:
        """Two arrays with 2r columns, whose product is the table of `values`."""
        (x, z), r = (self.x, self.z), self.rank
        columns, rows = _split(theta[:, 0], self.sides, r)
        return jnp.c_[x @ columns, x[:, :r]], jnp.c_[z[:, :r], z[:, r:] @ rows.T]

    def _table(self, name: str, per_arm: Array) -> Array:
        return operand(name, per_arm, self.shape[:1]).reshape(len(self.x), len(self.z))

    @property
    def _has_quick_gram(self) -> bool:
        return True

    @property
    def _gram_scratch(self) -> int:
        return 4 * self.rank**2 * (self.x.size + self.z.size) + 8 * len(self)

    def _values_of_each(self, thetas: Array) -> Array:
        """One `values` for each matrix, since the product of dense arms would write the pairs out."""
        return ArmSet._values_of_each(self, thetas)

    def _as_dense(self) -> DenseArms:
        return DenseArms(self.vectors)
