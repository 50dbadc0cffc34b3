"""Balanced coordinates: row and column bases in which the features are uncorrelated and of equal size.

They remove the units and the offsets of the features, and Θ has the same rank in them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from lpa_jax._jax import compiled
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.sides import in_turn, on_both, padded_alike
from lpa_jax.linalg.scaling import unit_of

_REDUNDANT_BELOW = 4
"""A direction within this many rounding errors of zero is taken for a redundant feature."""
_RESOLVED_ABOVE = 50
"""A direction smaller than this many rounding errors is kept, but is reported as unresolved."""
_SETTLED, _MAX_PASSES = 1e-4, 12


class FeatureBasis(NamedTuple):
    """A change of basis for the row or the column features."""

    basis: Array
    """Shape (d, d). It is a permuted triangular matrix."""
    inverse: Array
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


class _Side(NamedTuple):
    """The row or the column features, along the last axis of an array that may be padded with zeros."""

    features: Array
    real: Array
    """Whether each feature is not padding."""
    stretch: Array
    """The factor from the root mean square of a padded feature to the size by which it is divided."""


@compiled()
def balance(arms: ArmSet) -> Balance:
    """Balance arms, which need not span. Derivatives pass through the new arms, and not through the bases."""
    _, d1, d2 = arms.shape
    if arms._is_table:
        return Balance(arms, _identity(d1, arms.dtype), _identity(d2, arms.dtype), jnp.bool_(True))
    fixed = lax.stop_gradient(arms)
    if fixed.features is not None:
        rows, columns = _separately(*fixed.features)
    else:
        rows, columns = _alternately(fixed._as_dense().vectors)
    rows, columns = _without_padding(rows, d1), _without_padding(columns, d2)
    balanced = arms._rebased(rows.basis * rows.present, columns.basis * columns.present)
    return Balance(
        balanced, rows, columns, jnp.minimum(rows.resolution, columns.resolution) > _RESOLVED_ABOVE
    )


def _identity(d: int, dtype: DTypeLike) -> FeatureBasis:
    zero, eye = jnp.zeros((), dtype), jnp.eye(d, dtype=dtype)
    return FeatureBasis(eye, eye, jnp.ones(d, bool), zero, zero + jnp.inf)


def _without_padding(found: FeatureBasis, d: int) -> FeatureBasis:
    return found._replace(basis=found.basis[:d, :d], inverse=found.inverse[:d, :d], present=found.present[:d])


def _sides(rows: Array, columns: Array) -> list[_Side]:
    """Both sides. They are padded to one shape unless that adds much work."""
    sides = []
    for given, padded in zip((rows, columns), padded_alike(rows, columns), strict=True):
        d, width = given.shape[-1], padded.shape[-1]
        stretch = (d * (padded.size // width) / len(given)) ** 0.5
        sides.append(_Side(padded, jnp.arange(width) < d, jnp.asarray(stretch, given.dtype)))
    return sides


def _separately(x: Array, z: Array) -> list[FeatureBasis]:
    """The row and column bases of bilinear arms."""
    return on_both(lambda side: _orthogonalise(side, jnp.abs(side.features)), _sides(x, z))


def _alternately(vectors: Array) -> list[FeatureBasis]:
    """The row and column bases of dense arms (K, d2, d1), by alternating between them until both settle."""
    sides = _sides(vectors, vectors.mT)

    def of_side(other: Array, side: _Side) -> tuple[Array, FeatureBasis]:
        """The basis for the last axis of the matrices, given that of the middle one."""
        features, sizes = other.T @ side.features, jnp.abs(other).T @ jnp.abs(side.features)
        d = features.shape[2]
        found = _orthogonalise(side._replace(features=features.reshape(-1, d)), sizes.reshape(-1, d))
        return found.basis * found.present, found

    def unsettled(state: _Passes) -> Array:
        return (state.moved > _SETTLED) & (state.passes < _MAX_PASSES)

    def one_pass(state: _Passes) -> _Passes:
        before = state.bases[1]
        rows, columns = in_turn(of_side, before.basis * before.present, sides)
        growth = jnp.abs(columns.basis).sum(0) / jnp.abs(before.basis).sum(0)
        moved = jnp.abs(growth - 1).max(where=sides[1].real, initial=0)
        return _Passes([rows, columns], moved, state.passes + 1)

    transposed = sides[1].features
    scaling = jnp.diag(1 / unit_of(transposed.reshape(-1, transposed.shape[2]), axis=0))
    rows, columns = (_identity(side.features.shape[2], vectors.dtype) for side in sides)
    first = _Passes([rows, columns._replace(basis=scaling)], jnp.ones((), vectors.dtype), jnp.int32(0))
    return lax.while_loop(unsettled, one_pass, first).bases


class _Passes(NamedTuple):
    bases: list[FeatureBasis]
    moved: Array
    """The relative change of the column basis in the last pass."""
    passes: Array


class _Elimination(NamedTuple):
    """Each of the first two arrays has a row for each new feature."""

    residuals: Array
    basis: Array
    inverse: Array
    remaining: Array
    """Whether each feature has yet to be a pivot."""
    lengths: Array
    resolution: Array


def _orthogonalise(side: _Side, magnitudes: Array) -> FeatureBasis:
    """Gram-Schmidt on the columns, to rows of unit mean square. Rounding is in proportion to `magnitudes`.

    The largest column goes first, so none is ever mixed into a larger one: a prior that is isotropic in the
    user's coordinates then stays well conditioned.
    """
    d, eps = magnitudes.shape[1], jnp.finfo(magnitudes.dtype).eps
    units = unit_of(magnitudes, axis=0)
    sizes = _root_mean_square((magnitudes / units).T)

    def eliminate(state: _Elimination, _: None) -> tuple[_Elimination, None]:
        """The last step changes no feature, so what it measures is final."""
        residuals, basis, inverse = state.residuals, state.basis, state.inverse
        lengths = _root_mean_square(residuals)
        resolution = jnp.where(lengths > 0, lengths / jnp.sum(eps * sizes * jnp.abs(basis), axis=1), 0)
        usable = state.remaining & (resolution > _REDUNDANT_BELOW)
        is_pivot = usable & (jnp.arange(d) == jnp.argmax(jnp.where(usable, lengths * units, -1)))
        remaining = state.remaining & ~is_pivot
        pivot, pivot_basis = (is_pivot.astype(rows.dtype) @ rows for rows in (residuals, basis))
        for _pass in range(2):  # The second pass removes the rounding error of the first.
            products = residuals @ pivot
            square = jnp.sum(products, where=is_pivot)
            shares = jnp.where(remaining & (square > 0), products / square, 0)
            residuals, basis = residuals - jnp.outer(shares, pivot), basis - jnp.outer(shares, pivot_basis)
            inverse += jnp.outer(is_pivot, shares)
        return _Elimination(residuals, basis, inverse, remaining, lengths, resolution), None

    eye = jnp.eye(d, dtype=magnitudes.dtype)
    start = _Elimination((side.features / units).T, eye, eye, jnp.ones(d, bool), sizes, sizes)
    _, basis, inverse, absent, lengths, resolution = lax.scan(eliminate, start, length=d)[0]
    # An absent direction keeps the scale of its feature or, if that is zero, of the largest feature.
    own = jnp.where(sizes > 0, sizes, jnp.maximum((sizes * units).max(), eps))
    scales = jnp.where(absent, own, lengths) * side.stretch
    return FeatureBasis(
        basis=basis.T / scales / units[:, None],
        inverse=scales[:, None] * inverse * units,
        present=~absent,
        log_volume=-jnp.sum(jnp.log(scales) + jnp.log(units), where=side.real),
        resolution=jnp.where(absent, jnp.inf, resolution).min(),
    )


def _root_mean_square(rows: Array) -> Array:
    return jnp.sqrt(jnp.mean(rows**2, axis=1))
