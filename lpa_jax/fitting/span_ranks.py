"""The search over the ranks inside a subspace."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import where
from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.fitting.refine import ALWAYS_TRIED, POLISHED, Loss
from lpa_jax.fitting.routes import Search
from lpa_jax.fitting.span_descent import Fitted, descend
from lpa_jax.fitting.span_scores import Scorer
from lpa_jax.fitting.span_starts import STARTS, Ends, Tried, end_of, has_rival, starts_around

_NEGLIGIBLE = 1e-3
"""The gain from a step, in units of σ², at which a rank counts as fitted."""
_FIRST_RIDGE = 0.01


class _Plan(NamedTuple):
    """A start, and the ranks to try from it."""

    start: Array
    lowest: Array
    highest: Array
    wanted: Array


class _Walk(NamedTuple):
    best: Tried
    last: Tried
    rising: Array


class _Search(NamedTuple):
    best: Tried
    ends: Ends
    index: Array
    plan: _Plan


def best_rank(data: Loss, span: SpanBalance, search: Search, shrunk: Array, n: Array) -> tuple[Fitted, Array]:
    """The fit and its rank. For a rank of zero the fit is the next rank's, which gives the standard errors.

    The first start is the unconstrained fit. Where the samples do not span, others follow while the best fit
    so far is in doubt, and try no higher rank than it has.
    """
    step, dtype, full = span.rank_step, span.arms.dtype, min(span.directions.shape[1:]) // span.copies()
    zero, scalar_zero, n = jnp.zeros((len(span.absent), 1), dtype), jnp.zeros((), dtype), n.astype(dtype)
    ridge, yes, no = scalar_zero + _FIRST_RIDGE * shrunk, jnp.bool_(True), jnp.bool_(False)
    nothing = Fitted(
        zero, data.misfit(zero)[0], scalar_zero, zero @ zero.T, ridge, converged=yes, rivalled=no
    )
    # It is used three times, and jit traces it only once.
    descent = jax.jit(functools.partial(descend, data, span, n=n, shrunk=shrunk))
    fit_at = functools.partial(descent, negligible=scalar_zero + _NEGLIGIBLE, resumed=no, wanted=yes)

    free = fit_at(nothing, jnp.int32(full), resumed=yes)
    scorer = Scorer(data, n, jnp.sum(1 - span.absent), jnp.where(shrunk, 0, free.misfit), search.noise_known)
    none = Tried(nothing, jnp.int32(0), scorer.of_zero(nothing.misfit))
    starts = starts_around(data, span, free)
    lowest = -(-search.width // step) * step if search.rank_known else step
    highest = jnp.minimum(lowest + step, full) if search.rank_known else jnp.int32(search.width)

    def next_plan(best: Tried, index: Array) -> tuple[Array, _Plan]:
        """The number and the plan of the start after this one. The reflection is number 1."""
        reflection, promising = starts.reflected(best)
        reflect = (index == 0) & promising
        index = jnp.where(reflect, 1, jnp.maximum(index + 1, 2))
        wanted = shrunk & (index < STARTS) & starts.in_doubt(data, best, nothing.misfit)
        random = _Plan(starts.random(index), lowest, highest if search.rank_known else best.rank, wanted)
        return index, where(reflect, _Plan(reflection, best.rank, best.rank, shrunk), random)

    def try_start(state: _Search) -> _Search:
        best, ends, index, plan = state
        found = _walk(fit_at, scorer, none, plan, step, search.rank_known)
        best = where((index == 0) | (found.score < best.score), found, best)
        ends = jax.tree.map(lambda every, one: every.at[index].set(one), ends, end_of(data, found))
        return _Search(best, ends, *next_plan(best, index))

    no_ends = jax.tree.map(lambda one: jnp.zeros((STARTS, *one.shape), one.dtype), end_of(data, none))
    first = _Search(none, no_ends, jnp.int32(0), _Plan(free.coefficients, lowest, highest, yes))
    best, ends, *_ = lax.while_loop(lambda state: state.plan.wanted, try_start, first)

    # A shrunk fit has no derivative, so it need not be a smooth function of the samples.
    negligible = jnp.where(shrunk, _NEGLIGIBLE, POLISHED).astype(dtype)
    polished = fit_at(best.fitted, jnp.maximum(best.rank, step), negligible=negligible, resumed=yes)
    return polished._replace(rivalled=has_rival(end_of(data, best), ends)), best.rank


def _walk(
    fit_at: Callable[..., Fitted], scorer: Scorer, none: Tried, plan: _Plan, step: Array, rank_known: bool
) -> Tried:
    """The best fit from one start, or `none` if no rank scores better than the zero matrix.

    Ranks are first tried upwards, each from the start, while a higher one could score better. Then they are
    tried downwards to just below the best, each from the one above, which escapes local minima.
    """

    def try_next(walk: _Walk) -> _Walk:
        best, last, rising = walk
        rank = jnp.where(rising, last.rank + step, last.rank - step)
        start = none.fitted._replace(coefficients=jnp.where(rising, plan.start, last.fitted.coefficients))
        fitted = fit_at(start, rank, wanted=plan.wanted & unfinished(walk))
        score, bound = scorer.scores(fitted, rank // step, best.score)
        new = Tried(fitted, rank, score)

        first = rising & (rank == plan.lowest)
        better = (new.score < best.score) | (first & rank_known)
        best = best._replace(fitted=where(first, fitted, best.fitted))
        best = where(better & ((rank == plan.lowest) | (not rank_known)), new, best)

        could_improve = (bound < best.score) & ((rank < ALWAYS_TRIED) | (rank < best.rank + 2 * step))
        return _Walk(best, new, rising & could_improve & (rank + step <= plan.highest))

    def unfinished(walk: _Walk) -> Array:
        return walk.rising | (walk.last.rank > jnp.maximum(walk.best.rank - step, plan.lowest))

    start = _Walk(none, none._replace(rank=plan.lowest - step), jnp.bool_(True))
    return lax.while_loop(unfinished, try_next, start).best
