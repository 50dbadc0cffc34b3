"""Q⁻¹ in the three forms it takes: dense, a Kronecker product, or diagonal."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import record
from lpa_jax.arms.sets import ArmSet, EntryArms, PairArms
from lpa_jax.arms.weights import ProductWeights, Weights, flat
from lpa_jax.arms.whitening import CLEARANCE, check_dense_fits, inverse_root, sides
from lpa_jax.linalg.vec import partial_traces, unvec, vec


@record
class DenseInverse:
    """`Q⁻¹ = root @ root.T`."""

    root: Array

    def solve(self, matrices: Array) -> Array:
        """`unvec(Q⁻¹ vec(matrices))`."""
        return unvec(vec(matrices) @ self.root @ self.root.T, matrices.shape)

    def traces(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The partial traces R and C of Q⁻¹. A vector stands for a diagonal matrix."""
        return partial_traces(self.root, shape)


@record
class KroneckerInverse:
    """`Q⁻¹ = kron(columns, rows)`, for bilinear arms under a product design."""

    rows: Array
    columns: Array

    def solve(self, matrices: Array) -> Array:
        return self.rows @ matrices @ self.columns

    def traces(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return jnp.trace(self.columns) * self.rows, jnp.trace(self.rows) * self.columns


@record
class DiagonalInverse:
    """The diagonal of Q⁻¹ as a d1×d2 table, for entry arms."""

    table: Array

    def solve(self, matrices: Array) -> Array:
        return self.table * matrices

    def traces(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self.table.sum(axis=1), self.table.sum(axis=0)


Inverse: TypeAlias = DenseInverse | KroneckerInverse | DiagonalInverse


def invert(arms: ArmSet, weights: Weights, clearance: float = CLEARANCE) -> Inverse:
    """Q(weights)⁻¹ in its cheapest form, with NaN if Q is singular."""
    if isinstance(arms, EntryArms):
        table = arms.combine(flat(weights))
        return DiagonalInverse(1 / jnp.where(table > 0, table, jnp.nan))
    if isinstance(weights, ProductWeights):
        assert isinstance(arms, PairArms)
        left, right = map(inverse_root, sides(arms), (weights.rows, weights.columns))
        return KroneckerInverse(left @ left.T, right @ right.T)
    check_dense_fits(arms)
    return DenseInverse(inverse_root(arms, weights, clearance=clearance))
