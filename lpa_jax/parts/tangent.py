"""A tangent space of the rank-r matrices, in balanced coordinates.

That space is the same in any bases of the rows and the columns. So the work is done in balanced ones, and
only the prior is carried over from the user's.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax._jax import precise
from lpa_jax._nodes import Node
from lpa_jax.arms.balance import Balance
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.tangent import TangentArms, from_tangent, on_tangent, tangent_entries
from lpa_jax.linalg.kernels import qr


class TangentBases(Node):
    """Coordinates on the tangent space at a matrix whose subspaces are the first r columns of two bases."""

    left: Array
    """An orthonormal basis of the rows."""
    right: Array
    rank: int

    @precise
    def arms(self, pairs: ArmSet) -> TangentArms:
        """Bilinear or entry arms in these coordinates."""
        x, z = pairs.features  # type: ignore[misc]
        return TangentArms(x @ self.left, z @ self.right, self.rank)

    @precise
    def coordinates(self, matrix: Array) -> Array:
        """The projection of matrices (..., d1, d2), shape (..., k)."""
        return on_tangent(self.left.T @ matrix @ self.right, self.rank)

    @precise
    def matrix(self, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""
        return self.left @ from_tangent(coordinates, self._sides, self.rank) @ self.right.T

    @property
    def _sides(self) -> tuple[int, int]:
        return len(self.left), len(self.right)


class Tangent(TangentBases):
    """Such coordinates for balanced arms, with the way back to the user's."""

    to_rows: Array
    """From `left` to an orthonormal basis of the user's rows, with the same subspace first."""
    to_columns: Array

    @staticmethod
    @precise
    def of_balanced(found: Balance, left: Array, right: Array, rank: int) -> "Tangent":
        """For orthonormal bases in balanced coordinates."""
        return Tangent(left, right, rank, qr(found.rows.basis @ left)[1], qr(found.columns.basis @ right)[1])

    @staticmethod
    @precise
    def of_users(found: Balance, left: Array, right: Array, rank: int) -> "Tangent":
        """For orthonormal bases in the user's coordinates. `change` then leads to those very bases."""
        own_left = completed(found.rows.inverse @ left, rank)
        own_right = completed(found.columns.inverse @ right, rank)
        to_rows, to_columns = left.T @ found.rows.basis @ own_left, right.T @ found.columns.basis @ own_right
        return Tangent(own_left, own_right, rank, to_rows, to_columns)

    @property
    def change(self) -> Array:
        """The k×k matrix from these coordinates to orthonormal ones of the user's Θ."""
        rows, columns = tangent_entries(self._sides, self.rank)
        return self.to_rows[rows][:, rows] * self.to_columns[columns][:, columns]


def completed(vectors: Array, rank: int) -> Array:
    """An orthonormal basis whose first columns are those of `vectors`, orthogonalised in turn.

    The others follow from these smoothly. The singular vectors beyond a matrix's rank do not: rounding error
    chooses them, and would so choose a policy's draws too.
    """
    basis, triangle = qr(jnp.c_[vectors[:, :rank], generic(vectors)[:, rank:]])
    return jnp.where(jnp.diag(triangle) < 0, -basis, basis)


def generic(like: Array) -> np.ndarray:
    """A fixed matrix of this shape and dtype, which has no structure."""
    return np.random.default_rng(0).normal(size=like.shape).astype(like.dtype)
