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
_FIRST, _REFLECTED, _RANDOM, _POLISH, _DONE = 0, 1, 2, STARTS, STARTS + 1
"""The stages of the search, in order. The random starts take the numbers up to the polish."""


class _Plan(NamedTuple):
    """A start, and the ranks to try from it."""

    stage: Array
    start: Array
    lowest: Array
    highest: Array


class _Search(NamedTuple):
    best: Tried
    ends: Ends
    plan: _Plan


class _Walk(NamedTuple):
    best: Tried
    last: Tried
    rising: Array


def best_rank(data: Loss, span: SpanBalance, search: Search, shrunk: Array, n: Array) -> tuple[Fitted, Array]:
    """The fit and its rank. For a rank of zero the fit is the next rank's, which gives the standard errors.

    The first start is the unconstrained fit. Where the samples do not span, others follow while the best fit
    so far is in doubt, and try no higher rank than it has. The last stage polishes the best. All the stages
    share one loop, so that the descent is compiled once for them.
    """
    step, dtype, full = span.rank_step, span.arms.dtype, min(span.directions.shape[1:]) // span.copies()
    zero, scalar_zero, n = jnp.zeros((len(span.absent), 1), dtype), jnp.zeros((), dtype), n.astype(dtype)
    fit_at = functools.partial(descend, data, span, n=n, shrunk=shrunk)
    ridge = scalar_zero + _FIRST_RIDGE * shrunk
    nothing = Fitted(
        coefficients=zero,
        misfit=data.misfit(zero)[0],
        parameters=scalar_zero,
        dimension=scalar_zero,
        root=zero @ zero.T,
        ridge=ridge,
        converged=jnp.bool_(True),
        rivalled=jnp.bool_(False),
    )
    free = fit_at(nothing, jnp.int32(full), negligible=_NEGLIGIBLE, resumed=True)
    scorer = Scorer(data, n, jnp.sum(1 - span.absent), jnp.where(shrunk, 0, free.misfit), search.noise_known)
    none = Tried(nothing, jnp.int32(0), scorer.of_zero(nothing.misfit))
    starts = starts_around(data, span, free)
    lowest = -(-search.width // step) * step if search.rank_known else step
    highest = jnp.minimum(lowest + step, full) if search.rank_known else jnp.int32(search.width)

    def next_plan(best: Tried, finished: Array) -> _Plan:
        rank, stage = jnp.maximum(best.rank, step), jnp.maximum(finished + 1, _RANDOM)
        reflection, promising = starts.reflected(best)
        reflected = _Plan(jnp.int32(_REFLECTED), reflection, rank, rank)
        random = _Plan(stage, starts.random(stage), lowest, highest if search.rank_known else rank)
        polish = _Plan(jnp.maximum(stage, _POLISH), best.fitted.coefficients, rank, rank)
        in_doubt = shrunk & (stage < _POLISH) & starts.in_doubt(data, best, nothing.misfit)
        return where(shrunk & (finished == _FIRST) & promising, reflected, where(in_doubt, random, polish))

    def run_stage(state: _Search) -> _Search:
        best, ends, plan = state
        polishing = plan.stage == _POLISH
        # A shrunk fit has no derivative, so it need not be a smooth function of the samples.
        negligible = jnp.where(polishing & ~shrunk, POLISHED, _NEGLIGIBLE).astype(dtype)
        fit = functools.partial(fit_at, negligible=negligible, resumed=polishing)
        blank = nothing._replace(ridge=jnp.where(polishing, best.fitted.ridge, ridge))
        found = _walk(fit, scorer, none._replace(fitted=blank), plan, step, search.rank_known)

        found = where(polishing, best._replace(fitted=found.fitted), found)
        best = where((plan.stage == _FIRST) | polishing | (found.score < best.score), found, best)
        ends = jax.tree.map(lambda every, one: every.at[plan.stage].set(one), ends, end_of(data, found))
        return _Search(best, ends, next_plan(best, plan.stage))

    no_ends = jax.tree.map(lambda one: jnp.zeros((_DONE, *one.shape), one.dtype), end_of(data, none))
    first = _Search(none, no_ends, _Plan(jnp.int32(_FIRST), free.coefficients, lowest, highest))
    best, ends, _ = lax.while_loop(lambda state: state.plan.stage < _DONE, run_stage, first)
    rivalled = has_rival(end_of(data, best), ends, starts.margin(best, n))
    return best.fitted._replace(rivalled=rivalled), best.rank


def _walk(
    fit_at: Callable[..., Fitted], scorer: Scorer, none: Tried, plan: _Plan, step: Array, rank_known: bool
) -> Tried:
    """The best fit from one start. If none beats the zero matrix, it has rank zero and the lowest rank's fit.

    Ranks are first tried upwards, each from the start, while a higher one could score better. Then they are
    tried downwards to just below the best, each from the one above, which escapes local minima.
    """

    def try_next(walk: _Walk) -> _Walk:
        best, last, rising = walk
        rank = jnp.where(rising, last.rank + step, last.rank - step)
        start = none.fitted._replace(coefficients=jnp.where(rising, plan.start, last.fitted.coefficients))
        fitted = fit_at(start, rank, wanted=unfinished(walk))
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

    # Under `vmap`, a lane that is done walks no further, so that the others do not wait for it.
    start = _Walk(none, none._replace(rank=plan.lowest - step), plan.stage < _DONE)
    return lax.while_loop(unfinished, try_next, start).best
