"""The G and XY designs, by constraint generation.

Each round solves for some directions, and then checks them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import where, zeros_in_shape_of
from lpa_jax.design.certificate import Solution
from lpa_jax.design.problems import FullProblem
from lpa_jax.design.solver import solve, uses_newton
from lpa_jax.design.targets import Targets

_PATIENCE = 8
"""Rounds without a clearly better gap after which the search is given up."""
_MAX_STEPS_IN_A_ROUND = 2000
"""After this many steps without finishing, a round ends and the directions are chosen anew."""


class _Search(NamedTuple):
    targets: Targets
    """The directions for the next round."""
    found: Solution
    chosen: Array
    """The directions to which the dual in `found` belongs."""
    stalled_rounds: Array


def solve_for_targets(
    problem: FullProblem, method: str, tol: Array, max_steps: Array
) -> tuple[FullProblem, Solution]:
    """The problem on the directions that matter, and its solution, whose gap holds for all of them.

    Leaving directions out can only lower the optimum, so a round's lower bound is one for the whole problem.
    The best upper bound may come from another round.
    """
    fixed, tol = lax.stop_gradient((problem, jnp.asarray(tol, problem.arms.dtype)))
    assert problem.targets is not None
    assert fixed.targets is not None
    if fixed.targets.sees_all:
        return problem, solve(problem, method, tol, max_steps)

    most_in_a_round = _MAX_STEPS_IN_A_ROUND if uses_newton(fixed, method) else max_steps

    def unfinished(search: _Search) -> Array:
        found = search.found
        return ~found.best.reached(tol) & (search.stalled_rounds < _PATIENCE) & (found.steps < max_steps)

    def one_round(search: _Search) -> _Search:
        # The variance of a direction that is left out can be off by the square root of a round's gap. So
        # after a round without progress, the next one aims at a smaller gap.
        last, tightening = search.found, 0.1 ** jnp.minimum(search.stalled_rounds, 4).astype(tol.dtype)
        goal = jnp.maximum(tol / 2, jnp.minimum(last.best.gap, 1) / 100) * tightening
        # Under `vmap`, a lane that has finished gets no steps, so that the others do not wait for it.
        steps = unfinished(search) * jnp.minimum(max_steps - last.steps, most_in_a_round)
        found = solve(fixed.replace(targets=search.targets), method, goal, steps)
        old, new = last.best, found.best
        targets, upper = search.targets.renewed(fixed.root(new.weights[0]), found.nearest.dual[0], last.steps)
        weights, upper = where(upper < old.upper, (new.weights, upper), (old.weights, old.upper))
        bound, saddle, chosen = where(
            new.lower > old.lower * (1 - old.rounding),
            (new, found.saddle, search.targets.chosen),
            (old, last.saddle, search.chosen),
        )
        gap = jnp.maximum(upper / bound.lower - 1, 0) + bound.rounding
        best = bound._replace(weights=weights, upper=upper, gap=gap)
        stalled_rounds = jnp.where(gap < 0.9 * old.gap, 0, search.stalled_rounds + 1)
        return _Search(targets, Solution(best, saddle, last.steps + found.steps), chosen, stalled_rounds)

    start, no_dual = fixed.start(), jnp.zeros(len(fixed.targets.chosen), tol.dtype)
    first, upper = fixed.targets.emptied().renewed(fixed.root(start[0]), no_dual, 0)
    nothing = zeros_in_shape_of(lambda: solve(fixed, method, tol, max_steps))
    nothing = nothing._replace(
        best=nothing.best._replace(weights=start, upper=upper, gap=jnp.full_like(tol, jnp.inf))
    )
    end = lax.while_loop(unfinished, one_round, _Search(first, nothing, first.chosen, jnp.int32(0)))
    return problem.replace(targets=problem.targets.choosing(end.chosen)), end.found
