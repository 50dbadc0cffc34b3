"""Balanced coordinates: row and column bases in which the features are uncorrelated and of equal size.

They remove the units and the offsets of the features, and Θ has the same rank in them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled, zeros_in_shape_of
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.linalg.scaling import unit_of

_REDUNDANT_BELOW = 4
"""A direction within this many rounding errors of zero is taken for a redundant feature."""
_RESOLVED_ABOVE = 50
"""A direction smaller than this many rounding errors is kept, but is reported as unresolved."""
_MAX_PASSES = 12


class FeatureBasis(NamedTuple):
    """A change of basis for the row or the column features."""

    basis: Array
    """Shape (d, d). It is a permuted triangular matrix."""
    present: Array
    """Whether the arms vary along each new feature, shape (d,)."""
    log_volume: Array
    """`log |det basis|`."""
    resolution: Array
    """The size of the weakest direction that is present, in rounding errors."""


class Balance(Node):
    """The arms `rowsᵀ A columns`, with uncorrelated row and column features and unit mean square.

    A matrix Θ in these coordinates is `rows.basis @ Θ @ columns.basis.T` in the user's.
    """

    arms: ArmSet
    rows: FeatureBasis
    columns: FeatureBasis
    resolved: Array
    """Whether every direction of the features is well above the dtype's rounding error."""

    @property
    def change(self) -> Array:
        """The p×p matrix from `vec(Θ)` here to the user's."""
        return jnp.kron(self.columns.basis, self.rows.basis)

    @property
    def log_volume(self) -> Array:
        """`log |det change|`."""
        _, d1, d2 = self.arms.shape
        return d2 * self.rows.log_volume + d1 * self.columns.log_volume

    def restore(self, matrix: Array) -> Array:
        """Take a matrix from balanced coordinates back to the user's."""
        if self.arms._is_table:
            return matrix
        return self.rows.basis @ matrix @ self.columns.basis.T


@compiled()
def balance(arms: ArmSet) -> Balance:
    """Balance arms, which need not span. Derivatives pass through the new arms, and not through the bases."""
    _, d1, d2 = arms.shape
    if arms._is_table:
        return Balance(arms, _identity(d1, arms), _identity(d2, arms), jnp.bool_(True))
    fixed = lax.stop_gradient(arms)
    if fixed.features is not None:
        rows, columns = (_orthogonalise(features, jnp.abs(features)) for features in fixed.features)
    else:
        rows, columns = _alternate(fixed._as_dense().vectors)
    balanced = arms._rebased(rows.basis * rows.present, columns.basis * columns.present)
    return Balance(
        balanced, rows, columns, jnp.minimum(rows.resolution, columns.resolution) > _RESOLVED_ABOVE
    )


def _identity(d: int, arms: ArmSet) -> FeatureBasis:
    zero = jnp.zeros((), arms.dtype)
    return FeatureBasis(jnp.eye(d, dtype=arms.dtype), jnp.ones(d, bool), zero, zero + jnp.inf)


def _alternate(vectors: Array) -> tuple[FeatureBasis, FeatureBasis]:
    """The row and column bases of dense arms (K, d2, d1), by alternating between them until both settle."""
    _, d2, d1 = vectors.shape

    def side(matrices: Array, other: Array) -> FeatureBasis:
        """The basis for the last axis of `matrices`, given that of the middle one."""
        features, sizes = other.T @ matrices, jnp.abs(other).T @ jnp.abs(matrices)
        d, scale = matrices.shape[2], len(other) ** 0.5
        return _orthogonalise(scale * features.reshape(-1, d), scale * sizes.reshape(-1, d))

    def one_pass(
        carry: tuple[FeatureBasis, FeatureBasis, Array, Array],
    ) -> tuple[FeatureBasis, FeatureBasis, Array, Array]:
        _, before, _, passes = carry
        rows = side(vectors, before.basis * before.present)
        columns = side(vectors.mT, rows.basis * rows.present)
        moved = jnp.abs(jnp.abs(columns.basis).sum(0) / jnp.abs(before.basis).sum(0) - 1).max()
        return rows, columns, moved, passes + 1

    first = zeros_in_shape_of(side, vectors.mT, jnp.eye(d1, dtype=vectors.dtype))._replace(
        basis=jnp.diag(1 / unit_of(vectors.mT.reshape(-1, d2), axis=0)), present=jnp.ones(d2, bool)
    )
    start = zeros_in_shape_of(side, vectors, first.basis), first, jnp.ones((), vectors.dtype), jnp.int32(0)
    return lax.while_loop(lambda c: (c[2] > 1e-4) & (c[3] < _MAX_PASSES), one_pass, start)[:2]


def _orthogonalise(features: Array, magnitudes: Array) -> FeatureBasis:
    """Gram-Schmidt on the columns, to rows of unit mean square. Rounding is in proportion to `magnitudes`.

    The largest column goes first, so none is ever mixed into a larger one: a prior that is isotropic in the
    user's coordinates then stays well conditioned.
    """
    d, eps = features.shape[1], jnp.finfo(features.dtype).eps
    units = unit_of(magnitudes, axis=0)
    sizes = _root_mean_square(magnitudes / units)

    def measure(residual: Array, basis: Array) -> tuple[Array, Array]:
        lengths = _root_mean_square(residual)
        return lengths, jnp.where(lengths > 0, lengths / (eps * sizes @ jnp.abs(basis)), 0)

    def eliminate(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        residual, basis, remaining = carry
        lengths, resolution = measure(residual, basis)
        usable = remaining & (resolution > _REDUNDANT_BELOW)
        pivot = jnp.argmax(jnp.where(usable, lengths * units, -1))
        remaining = jnp.where(usable.any() & (jnp.arange(d) == pivot), False, remaining)
        column = residual[:, pivot]
        for _pass in range(2):  # The second pass removes the rounding error of the first.
            shares = jnp.where(usable.any() & remaining, column @ residual / (column @ column), 0)
            residual, basis = residual - column[:, None] * shares, basis - basis[:, pivot, None] * shares
        return (residual, basis, remaining), None

    start = features / units, jnp.eye(d, dtype=features.dtype), jnp.ones(d, bool)
    residual, basis, absent = lax.scan(eliminate, start, length=d)[0]
    lengths, resolution = measure(residual, basis)
    # An absent direction keeps the scale of its feature or, if that is zero, of the largest feature.
    own = jnp.where(sizes > 0, sizes, jnp.maximum((sizes * units).max(), eps))
    scales = jnp.where(absent, own, lengths) * d**0.5
    return FeatureBasis(
        basis / scales / units[:, None],
        ~absent,
        -jnp.sum(jnp.log(scales) + jnp.log(units)),
        jnp.where(absent, jnp.inf, resolution).min(),
    )


def _root_mean_square(columns: Array) -> Array:
    return jnp.sqrt(jnp.mean(columns**2, axis=0))


# An old name, for callers that have not moved to the method yet.
rebased = lambda arms, rows, columns: arms._rebased(rows, columns)  # noqa: E731
