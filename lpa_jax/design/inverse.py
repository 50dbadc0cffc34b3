"""Q⁻¹ in the three forms it takes: dense, a Kronecker product, or diagonal."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import precise
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.weights import ProductWeights, Weights, flat
from lpa_jax.arms.whitening import MIN_RESOLUTION, inverse_root
from lpa_jax.linalg.hermitian import embedded, packed, unpacked
from lpa_jax.linalg.vec import partial_traces, unvec, vec


class InverseCovariance(Node):
    """Q⁻¹ in its cheapest form: a diagonal for entry arms, two factors for a product design, else dense.

    For arms with a subspace it is the pseudo-inverse.

    Examples:
        >>> samples = lpa.Samples(lpa.arms.entries(1, 2), [0, 1, 1, 1], [0, 0, 0, 0])
        >>> samples.inverse_covariance().solve([[1, 0]]).tolist()
        [[4.0, 0.0]]
    """

    def solve(self, matrices: Array) -> Array:
        """`unvec(Q⁻¹ vec(M))` for each M in an array of shape (..., d1, d2)."""
        raise NotImplementedError


class DenseInverse(InverseCovariance):
    """`Q⁻¹ = root @ root.T`."""

    root: Array
    layout: Array
    """An empty array of shape (0, d1, d2).

    It records the shape, so that a transposed matrix can be refused.
    """

    @precise
    def solve(self, matrices: Array) -> Array:
        matrices = _operand(matrices, self.layout.shape[-2:])
        return unvec(vec(matrices) @ self.root @ self.root.T, matrices.shape)

    def traces(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The partial traces R and C of Q⁻¹. A vector stands for a diagonal matrix."""
        return partial_traces(self.root, shape)


class HermitianInverse(DenseInverse):
    """The dense inverse for Hermitian arms, whose Q acts on `packed` matrices."""

    def solve(self, matrices: Array) -> Array:
        matrices = _operand(matrices, self.layout.shape[-2:], may_be_complex=True)
        return unpacked(DenseInverse(self.root, self.layout).solve(packed(matrices)))

    def traces(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The partial traces of the real embedding, in which each eigenvalue appears twice."""
        directions = embedded(unpacked(unvec(self.root.T, shape)))
        return partial_traces(vec(directions).T, directions.shape)


class KroneckerInverse(InverseCovariance):
    """`Q⁻¹ = kron(columns, rows)`, for bilinear arms under a product design."""

    rows: Array
    columns: Array

    @precise
    def solve(self, matrices: Array) -> Array:
        return self.rows @ _operand(matrices, (len(self.rows), len(self.columns))) @ self.columns

    def traces(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return jnp.trace(self.columns) * self.rows, jnp.trace(self.rows) * self.columns


class DiagonalInverse(InverseCovariance):
    """The diagonal of Q⁻¹ as a d1×d2 table, for entry arms."""

    table: Array

    def solve(self, matrices: Array) -> Array:
        return self.table * _operand(matrices, self.table.shape)

    def traces(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self.table.sum(axis=1), self.table.sum(axis=0)


Inverse: TypeAlias = DenseInverse | KroneckerInverse | DiagonalInverse


def _operand(matrices: Array, shape: tuple[int, ...], may_be_complex: bool = False) -> Array:
    matrices = jnp.asarray(matrices if isinstance(matrices, Array) else _host.array("matrices", matrices))
    if matrices.shape[-2:] != shape:
        raise ValueError(
            f"matrices has shape {matrices.shape}; pass an array of shape (..., {shape[0]}, {shape[1]})."
        )
    return matrices if may_be_complex else check.real("matrices", matrices)


def dense_inverse(root: Array, arms: ArmSet) -> DenseInverse:
    return (HermitianInverse if arms._is_complex else DenseInverse)(
        root, jnp.zeros((0, *arms.shape[1:]), root.dtype)
    )


def invert(arms: ArmSet, weights: Weights, resolution: float = MIN_RESOLUTION) -> Inverse:
    """Q(weights)⁻¹ in its cheapest form, with NaN if Q is singular."""
    if arms._is_table:
        table = arms.combine(flat(weights))
        return DiagonalInverse(1 / jnp.where(table > 0, table, jnp.nan))
    if isinstance(weights, ProductWeights):
        left, right = map(inverse_root, arms._sides(), (weights.rows, weights.columns))
        return KroneckerInverse(left @ left.T, right @ right.T)
    arms._check_gram_fits()
    return dense_inverse(inverse_root(arms, weights, resolution=resolution), arms)
