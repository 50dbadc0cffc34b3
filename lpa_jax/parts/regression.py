"""Ridge regression on a tally, in balanced coordinates.

A prior is stated in the user's coordinates, where features may differ in size by many orders and carry
offsets. Only its root is carried over, so no sum of squares ever mixes those sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import only_if
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import floored_inverse_root
from lpa_jax.fitting.factors import least_squares, sweep_factors
from lpa_jax.fitting.span_descent import ridge_fit_of_rank
from lpa_jax.linalg.kernels import cholesky_inverse_root, svd
from lpa_jax.linalg.vec import equilibrated, unvec, vec
from lpa_jax.parts.coordinates import Coordinates
from lpa_jax.parts.tally import Tally


class Evidence(NamedTuple):
    """Like a `Tally`, but its counts may be any weights."""

    arms: ArmSet
    counts: Array
    means: Array

    @property
    def sums(self) -> Array:
        return self.counts * self.means


def quick_inverse_root(arms: ArmSet, counts: Array, prior: Array) -> tuple[Array, Array]:
    """`floored_inverse_root`, by one Cholesky factor wherever that is accurate to a percent."""
    precision = arms.gram(counts) + prior.T @ prior
    scale = jnp.sqrt(jnp.diag(precision))
    root = cholesky_inverse_root(equilibrated(precision, scale))
    accurate = jnp.sum(root**2, axis=1).max() * jnp.finfo(root.dtype).eps < 0.003
    by_cholesky = root / scale[:, None], jnp.bool_(False)
    return only_if(~accurate, lambda: floored_inverse_root(arms, counts, prior), by_cholesky)


def through_root(root: Array) -> Callable[[Array], Array]:
    """Multiplication by `V⁻¹ = root rootᵀ`."""
    return lambda vector: root @ (root.T @ vector)


def ridge_mean(
    data: Tally | Evidence, prior: Array, inverse: Callable[[Array], Array], start: Array
) -> Array:
    """The ridge estimate of `vec(Θ)`. Steps from true residuals keep its digits, even if V⁻¹ has drifted."""
    arms = data.arms

    def improve(_: Array, theta: Array) -> Array:
        descent_direction = arms.combine(data.counts * (data.means - arms.values(unvec(theta, arms.shape))))
        return theta + inverse(vec(descent_direction) - prior.T @ (prior @ theta))

    return lax.fori_loop(0, 2, improve, start)


def low_rank_fit(
    data: Tally | Evidence,
    coordinates: Coordinates,
    start: Array,
    *,
    rank: int,
    ridge_root: Array,
    sweeps: Array | int,
    used: Array | int | None = None,
) -> Array:
    """A rank-r fit by alternating sweeps from `start`, with the ridge `ridge_root²` on the user's Θ.

    `used` is a lower rank that may be traced. In a subspace the sweeps are Gauss-Newton steps from the ridge
    estimate, always at `rank`.
    """
    if (span := coordinates.span) is not None:
        found = ridge_fit_of_rank(
            span, data.counts, data.sums, rank=rank, ridge_root=ridge_root, steps=sweeps
        )
        return coordinates.inverted().restore(unvec((span.change @ found)[:, 0], start.shape))
    problem = least_squares(data.arms, data.counts, data.sums)
    active = (jnp.arange(rank) < (rank if used is None else used)).astype(start.dtype)
    penalty = ridge_root * coordinates.rows, coordinates.columns
    u, s, vt = svd(start)
    factors = (u * s)[:, :rank] * active, vt[:rank].T * active
    left, right = lax.fori_loop(
        0, sweeps, lambda _, f: sweep_factors(problem, f[0], f[1], active, penalty), factors
    )
    return left @ right.T
