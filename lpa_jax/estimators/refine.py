"""`fit` where the samples span: least squares at each rank, and the rank that pays for its parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.estimators.factors import Factor, LeastSquares, Solution, inverted, sweep_factors
from lpa_jax.linalg.kernels import svd

_PRICE = 2.5
"""What a parameter must gain, in units of σ². Noise alone gains up to about 2 in the next direction."""
_NEGLIGIBLE = 1e-4
"""The gain from a sweep, in units of σ², at which a rank counts as fitted."""
_MAX_SWEEPS = 500
_ALWAYS_TRIED = 8
"""Past this rank, the search stops after two ranks that do not pay."""


class _Fitted(NamedTuple):
    left: Array
    right: Array
    error: Array
    settled: Array


def refine(problem: LeastSquares, within: Array, n: Array, start: Array, width: int, known: bool) -> Solution:
    """Fit ranks up to `width` from the matrix `start`, and keep the best; `width` itself if it is `known`.

    `within` is the within-arm squared error of the n samples. Responses have unit mean square.
    """
    _, d1, d2 = problem.arms.shape
    ranks = jnp.arange(width + 1)
    parameters = ranks * (d1 + d2 - ranks)
    rounding = n * (32 * jnp.finfo(start.dtype).eps) ** 2  # a gain this small is not evidence of anything
    u, s, vt = svd(start)
    first = (u * s)[:, :width], vt[:width].T

    def variance(error: Array, rank: Array) -> Array:
        return error / jnp.where(n > parameters[rank], n - parameters[rank], jnp.nan).astype(error.dtype)

    def best_rank(fits: _Fitted, tried: Array) -> Array:
        unit = jnp.maximum(variance(fits.error[tried], tried), rounding)
        return jnp.argmin(jnp.where(ranks <= tried, fits.error / unit + _PRICE * parameters, jnp.inf))

    def fit_rank(left: Array, right: Array, active: Array) -> _Fitted:
        def sweep(carry: tuple[_Fitted, Array]) -> tuple[_Fitted, Array]:
            last, sweeps = carry
            left, right = sweep_factors(problem, last.left, last.right, active)
            error = within + problem.misfit(left @ right.T)[0]
            settled = last.error - error <= _NEGLIGIBLE * error / n
            return _Fitted(left, right, error, settled), sweeps + 1

        begin = _Fitted(left * active, right, jnp.asarray(jnp.inf, start.dtype), jnp.bool_(False))
        return lax.while_loop(lambda c: ~c[0].settled & (c[1] < _MAX_SWEEPS), sweep, (begin, jnp.int32(0)))[0]

    def next_rank(carry: tuple[_Fitted, Array]) -> tuple[_Fitted, Array]:
        fits, last = carry
        # A second start guards against local minima: the last fit, and the steepest direction it leaves.
        left, right = fits.left[last], fits.right[last]
        steepest = svd(problem.misfit(left @ right.T)[1])[2][0]
        starts = jnp.stack([first[0], left]), jnp.stack([first[1], right.at[:, last].set(steepest)])
        active = (jnp.arange(width) <= last).astype(start.dtype)
        both = jax.vmap(fit_rank, (0, 0, None))(*starts, active)
        winner = jnp.argmin(both.error)
        return jax.tree.map(lambda all_, two: all_.at[last + 1].set(two[winner]), fits, both), last + 1

    def unfinished(carry: tuple[_Fitted, Array]) -> Array:
        fits, last = carry
        return (last < width) & (known | (last < _ALWAYS_TRIED) | (last < best_rank(fits, last) + 2))

    empty = _Fitted(
        jnp.zeros((width + 1, d1, width), start.dtype),
        jnp.zeros((width + 1, d2, width), start.dtype),
        jnp.full(width + 1, within + problem.misfit(jnp.zeros_like(start))[0]),
        jnp.ones(width + 1, bool),
    )
    fits, tried = lax.while_loop(unfinished, next_rank, (empty, jnp.int32(0)))
    rank = (tried if known else best_rank(fits, tried)).astype(jnp.int32)
    noise = variance(fits.error[rank], rank)

    shown = jnp.maximum(rank, 1)  # the zero matrix is as uncertain as the rank-one fit that it replaced
    left, right = fits.left[shown], fits.right[shown]

    def belief(side: int, own: Array, other: Array) -> Factor:
        covariance = inverted(problem.curvature(side, problem.square(other), width))
        used = problem.square(jnp.broadcast_to(jnp.arange(width) < shown, own.shape))
        return Factor(own, noise * covariance * used, jnp.zeros((width, width), own.dtype))

    free = parameters[shown].astype(jnp.int32)
    return Solution(belief(0, left, right), belief(1, right, left), rank, noise, free, fits.settled[rank])
