"""Coordinates without the units and offsets of the features, in which the rank of Θ is the same."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import blank, compiled, record
from lpa_jax.arms.sets import ArmSet, BilinearArms, DenseArms, EntryArms, PairArms
from lpa_jax.linalg.scaling import accurate_product, unit_of

_ABSENT = 4
"""A direction within this many rounding errors of zero is taken for a redundant feature."""
_RESOLVED = 50
"""One within this many is real, but the features' own rounding is a good part of it."""
_MAX_PASSES = 12


class Side(NamedTuple):
    """A change of basis for the row or the column features."""

    basis: Array
    """Shape (d, d). It is a permuted triangular matrix."""
    present: Array
    """Whether the arms vary along each new feature, shape (d,)."""
    log_volume: Array
    """`log |det basis|`."""
    clearance: Array
    """The size of the weakest direction that is present, in rounding errors."""


@record
class Balance:
    """The arms `rowsᵀ A columns`, with uncorrelated row and column features and unit mean square.

    A matrix Θ in these coordinates is `rows.basis @ Θ @ columns.basis.T` in the user's.
    """

    arms: ArmSet
    rows: Side
    columns: Side
    resolved: Array
    """Whether the dtype holds every direction of the features well clear of rounding error."""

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
        """A matrix in the user's coordinates."""
        if isinstance(self.arms, EntryArms):
            return matrix
        return self.rows.basis @ matrix @ self.columns.basis.T


@compiled()
def balance(arms: ArmSet) -> Balance:
    """The arms need not span. The bases are constants to JAX, and the balanced arms are not."""
    _, d1, d2 = arms.shape
    if isinstance(arms, EntryArms):
        return Balance(arms, _identity(d1, arms), _identity(d2, arms), jnp.bool_(True))
    fixed = lax.stop_gradient(arms)
    if isinstance(fixed, PairArms):
        rows, columns = (_orthogonalise(features, jnp.abs(features)) for features in (fixed.x, fixed.z))
    else:
        assert isinstance(fixed, DenseArms)
        rows, columns = _alternate(fixed.vectors)
    balanced = rebased(arms, rows.basis * rows.present, columns.basis * columns.present)
    return Balance(balanced, rows, columns, jnp.minimum(rows.clearance, columns.clearance) > _RESOLVED)


def rebased(arms: ArmSet, rows: Array, columns: Array) -> ArmSet:
    """`arms.transform(rows, columns)`, without the rounding error that cancelling an offset would leave."""
    if isinstance(arms, PairArms):
        return BilinearArms(accurate_product(arms.x, rows), accurate_product(arms.z, columns))
    assert isinstance(arms, DenseArms)
    k, d1, d2 = arms.shape
    half = accurate_product(arms.vectors.reshape(-1, d1), rows).reshape(k, d2, d1)
    return DenseArms(accurate_product(half.mT.reshape(-1, d2), columns).reshape(k, d1, d2).mT)


def _identity(d: int, arms: ArmSet) -> Side:
    zero = jnp.zeros((), arms.dtype)
    return Side(jnp.eye(d, dtype=arms.dtype), jnp.ones(d, bool), zero, zero + jnp.inf)


def _alternate(vectors: Array) -> tuple[Side, Side]:
    """Both sides of dense arms (K, d2, d1). Each depends on the other, so they take turns to agree."""
    _, d2, d1 = vectors.shape

    def side(matrices: Array, other: Array) -> Side:
        """The basis for the last axis of `matrices`, given that of the middle one."""
        features, sizes = other.T @ matrices, jnp.abs(other).T @ jnp.abs(matrices)
        d, scale = matrices.shape[2], len(other) ** 0.5
        return _orthogonalise(scale * features.reshape(-1, d), scale * sizes.reshape(-1, d))

    def one_pass(carry: tuple[Side, Side, Array, Array]) -> tuple[Side, Side, Array, Array]:
        _, before, _, passes = carry
        rows = side(vectors, before.basis * before.present)
        columns = side(vectors.mT, rows.basis * rows.present)
        moved = jnp.abs(jnp.abs(columns.basis).sum(0) / jnp.abs(before.basis).sum(0) - 1).max()
        return rows, columns, moved, passes + 1

    first = blank(side, vectors.mT, jnp.eye(d1, dtype=vectors.dtype))._replace(
        basis=jnp.diag(1 / unit_of(vectors.mT.reshape(-1, d2), axis=0)), present=jnp.ones(d2, bool)
    )
    start = blank(side, vectors, first.basis), first, jnp.ones((), vectors.dtype), jnp.int32(0)
    return lax.while_loop(lambda c: (c[2] > 1e-4) & (c[3] < _MAX_PASSES), one_pass, start)[:2]


def _orthogonalise(features: Array, magnitudes: Array) -> Side:
    """Gram-Schmidt on the columns, to rows of unit mean square. Rounding is in proportion to `magnitudes`.

    The largest column goes first, so none is ever mixed into a larger one: a prior that is isotropic in the
    user's coordinates then stays well conditioned.
    """
    d, eps = features.shape[1], jnp.finfo(features.dtype).eps
    units = unit_of(magnitudes, axis=0)
    sizes = _root_mean_square(magnitudes / units)

    def measure(rest: Array, basis: Array) -> tuple[Array, Array]:
        lengths = _root_mean_square(rest)
        return lengths, jnp.where(lengths > 0, lengths / (eps * sizes @ jnp.abs(basis)), 0)

    def eliminate(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        rest, basis, waiting = carry
        lengths, clearance = measure(rest, basis)
        usable = waiting & (clearance > _ABSENT)
        pivot = jnp.argmax(jnp.where(usable, lengths * units, -1))
        waiting = jnp.where(usable.any() & (jnp.arange(d) == pivot), False, waiting)
        column = rest[:, pivot]
        for _pass in range(2):  # the second takes out the rounding error of the first
            shares = jnp.where(usable.any() & waiting, column @ rest / (column @ column), 0)
            rest, basis = rest - column[:, None] * shares, basis - basis[:, pivot, None] * shares
        return (rest, basis, waiting), None

    start = features / units, jnp.eye(d, dtype=features.dtype), jnp.ones(d, bool)
    rest, basis, absent = lax.scan(eliminate, start, length=d)[0]
    lengths, clearance = measure(rest, basis)
    # An absent direction keeps the scale of its feature or, if that is zero, of the largest feature.
    own = jnp.where(sizes > 0, sizes, jnp.maximum((sizes * units).max(), eps))
    scales = jnp.where(absent, own, lengths) * d**0.5
    return Side(
        basis / scales / units[:, None],
        ~absent,
        -jnp.sum(jnp.log(scales) + jnp.log(units)),
        jnp.where(absent, jnp.inf, clearance).min(),
    )


def _root_mean_square(columns: Array) -> Array:
    return jnp.sqrt(jnp.mean(columns**2, axis=0))
