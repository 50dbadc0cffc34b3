"""How widely a weighted sum of matrices scatters. An estimator measures its constants by it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.arms.moments import side_moments
from lpa_jax.arms.sets import ArmSet
from lpa_jax.design.inverse import DiagonalInverse, Inverse, KroneckerInverse
from lpa_jax.estimators.catoni import residuals
from lpa_jax.estimators.samples import Samples, sum_by_arm
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import top_eigenvalue

_MOST_OUTLIERS, _SAMPLES_PER_OUTLIER = 8, 32


class Scatter(NamedTuple):
    """`√λmax(Σ w·M Mᵀ)` and `√λmax(Σ w·Mᵀ M)`, for matrices M with weights w.

    If each M is multiplied by noise of variance w, their sum has an operator norm of about `rows + columns`.
    """

    rows: Array
    columns: Array


def scatter_of_arms(arms: ArmSet, weights: Array) -> Scatter:
    """The scatter of the arms themselves, with a weight for each."""
    return _of_moments(*arms._side_moments(weights))


def scatter_of_estimates(
    samples: Samples, inverse: Inverse, pilot: Array | None, window: tuple[Any, Any]
) -> Scatter:
    """The scatter of one of the one-sample estimates in the range `window`, measured from their residuals."""
    arms, index, position = samples.arms, samples.index, jnp.arange(len(samples.index))
    errors = residuals(samples, pilot, 1, window).of(index, samples.response)
    errors = jnp.where((position >= window[0]) & (position < window[1]), errors, 0)
    unit, n = unit_of(errors), jnp.asarray(window[1] - window[0], errors.dtype)
    weights = _capped((errors / unit) ** 2, n) / n

    if isinstance(inverse, DiagonalInverse | KroneckerInverse) or len(arms) < len(index):
        weights = sum_by_arm(lambda _, weight: weight, [weights], arms=len(arms), index=index)
        index = jnp.arange(len(arms))
    if isinstance(inverse, DiagonalInverse):
        moments = arms._side_moments(weights * inverse.table.ravel() ** 2)
    elif isinstance(inverse, KroneckerInverse):
        moments = arms.transform(inverse.rows, inverse.columns)._side_moments(weights)
    else:
        moments = side_moments(lambda some: inverse.solve(arms.take(some)), index, weights, arms.dimension)
    found = _of_moments(*moments)
    return Scatter(unit * found.rows, unit * found.columns)


def _capped(squares: Array, n: Array) -> Array:
    """Cap the squares so that none is more than a share 1/z of their sum. Fewer than z are changed.

    A few outliers then cannot set the mean square, while ordinary noise is hardly touched.
    """
    z = jnp.clip(n // _SAMPLES_PER_OUTLIER, 1, _MOST_OUTLIERS)

    def next_cap(cap: Array, squares: Array) -> Array:
        above = squares > cap
        rest = jnp.sum(squares, where=~above)
        # Where nothing else is left, the large squares are all that there is to measure.
        return jnp.where(rest > 0, rest / jnp.maximum(z - above.sum(dtype=z.dtype), 1), cap)

    # Each step caps at least one more square, or is the last. One further step carries the derivative.
    fixed = lax.stop_gradient(squares)
    cap, _ = lax.while_loop(
        lambda caps: caps[0] < caps[1],
        lambda caps: (next_cap(caps[0], fixed), caps[0]),
        (fixed.sum() / z, fixed.max()),
    )
    return jnp.where(jnp.sum(fixed > 0) > z, jnp.minimum(squares, next_cap(cap, squares)), squares)


def _of_moments(rows: Array, columns: Array) -> Scatter:
    return Scatter(safe_root(top_eigenvalue((rows,))), safe_root(top_eigenvalue((columns,))))


def safe_root(square: Array) -> Array:
    """The square root, which is zero with a zero slope at and below zero. NaN stays NaN."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))
