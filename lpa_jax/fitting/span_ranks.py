"""The search over the ranks inside a subspace."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import where
from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.estimators.span_tangent import top_stiffness
from lpa_jax.fitting.refine import ALWAYS_TRIED, POLISHED, Loss
from lpa_jax.fitting.routes import Search
from lpa_jax.fitting.span_descent import Fitted, descend

_NEGLIGIBLE = 1e-3
"""The gain from a step, in units of σ², at which a rank counts as fitted."""
_RANK_PENALTY = 4
"""A penalty for each rank, on top of that for its parameters.

With few parameters, the gain from noise varies widely.
"""
_FIRST_RIDGE = 0.01


class _Tried(NamedTuple):
    fitted: Fitted
    rank: Array
    score: Array


class _Walk(NamedTuple):
    best: _Tried
    last: _Tried
    rising: Array


def best_rank(data: Loss, span: SpanBalance, search: Search, shrunk: Array, n: Array) -> tuple[Fitted, Array]:
    """The fit and its rank. For a rank of zero the fit is the next rank's, which gives the standard errors.

    Ranks are first tried upwards, each from the unconstrained fit, while a higher one could score better.
    Then they are tried downwards to just below the best, each from the one above, which escapes local minima.
    """
    step, dtype, full = span.rank_step, span.arms.dtype, min(span.directions.shape[1:]) // span.copies()
    zero, scalar_zero, n = jnp.zeros((len(span.absent), 1), dtype), jnp.zeros((), dtype), n.astype(dtype)
    fit_at = functools.partial(descend, data, span, shrunk=shrunk, negligible=_NEGLIGIBLE)
    ridge = scalar_zero + _FIRST_RIDGE * shrunk
    nothing = Fitted(zero, data.misfit(zero)[0], scalar_zero, zero @ zero.T, ridge, jnp.bool_(True))
    free = fit_at(nothing, jnp.int32(full), resumed=True)
    floor = jnp.where(shrunk, 0, free.misfit)
    lowest = -(-search.width // step) * step if search.rank_known else step
    highest = jnp.minimum(lowest + step, full) if search.rank_known else search.width

    def score(misfit: Array, parameters: Array, rank: Array) -> Array:
        """The deviance plus the penalty.

        Where σ is unknown it has the small-sample form of Hurvich and Tsai.
        """
        price = data.price() * parameters + _RANK_PENALTY * (rank // step).astype(dtype)
        if search.noise_known:
            return misfit + price
        least = n * data.variance(floor, scalar_zero) + 16 * top_stiffness(dtype) * data.rounding()
        price *= jnp.where(n > parameters + 1, n / (n - parameters - 1), jnp.where(rank > 0, jnp.inf, 0))
        return n * jnp.log1p(jnp.maximum(misfit - floor, 0) / least) + price

    def try_next(walk: _Walk) -> _Walk:
        best, last, rising = walk
        rank = jnp.where(rising, last.rank + step, last.rank - step)
        fitted = fit_at(where(rising, free, last.fitted)._replace(ridge=ridge), rank, wanted=unfinished(walk))
        new = _Tried(fitted, rank, score(fitted.misfit, fitted.parameters, rank))

        first = rising & (rank == lowest)
        better = (new.score < best.score) | (first & search.rank_known)
        best = best._replace(fitted=where(first, fitted, best.fitted))
        best = where(better & ((rank == lowest) | (not search.rank_known)), new, best)

        could_improve = score(floor, fitted.parameters, rank + step) < best.score
        could_improve &= (rank < ALWAYS_TRIED) | (rank < best.rank + 2 * step)
        return _Walk(best, new, rising & could_improve & (rank + step <= highest))

    def unfinished(walk: _Walk) -> Array:
        return walk.rising | (walk.last.rank > jnp.maximum(walk.best.rank - step, lowest))

    none = _Tried(nothing, jnp.int32(0), score(nothing.misfit, scalar_zero, jnp.int32(0)))
    start = _Walk(none, none._replace(rank=lowest - step), jnp.bool_(True))
    rough, rank, _ = lax.while_loop(unfinished, try_next, start).best
    return fit_at(rough, jnp.maximum(rank, step), negligible=POLISHED, resumed=True), rank
