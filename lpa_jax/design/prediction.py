"""The G and XY designs, in rounds that each solve for some directions and then price them all."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import blank, where
from lpa_jax.design.certificate import Solution
from lpa_jax.design.problems import FullProblem
from lpa_jax.design.solver import solve
from lpa_jax.design.targets import Targets

_PATIENCE = 8
"""Rounds without a clearly better gap after which the search is given up."""


class _Search(NamedTuple):
    targets: Targets
    """For the next round."""
    found: Solution
    chosen: Array
    """The directions to which the dual in `found` belongs."""
    idle: Array


def solve_for_targets(
    problem: FullProblem, method: str, tol: Array, max_steps: Array
) -> tuple[FullProblem, Solution]:
    """The problem on the directions that matter, and its solution, whose gap holds for all of them.

    Leaving directions out can only lower the optimum, so a round's lower bound is one for the whole problem.
    """
    fixed, tol = lax.stop_gradient((problem, jnp.asarray(tol, problem.arms.dtype)))
    assert problem.targets is not None
    assert fixed.targets is not None
    if fixed.targets.sees_all:
        return problem, solve(problem, method, tol, max_steps)

    def unfinished(search: _Search) -> Array:
        found = search.found
        return ~found.best.reached(tol) & (search.idle < _PATIENCE) & (found.steps < max_steps)

    def one_round(search: _Search) -> _Search:
        last, goal = search.found, jnp.maximum(tol / 2, jnp.minimum(search.found.best.gap, 1) / 100)
        found = solve(
            dataclasses.replace(fixed, targets=search.targets), method, goal, max_steps - last.steps
        )
        new = found.best
        upper, hardest = fixed.hardest(new.weights[0])
        new = new._replace(upper=upper, gap=jnp.maximum(upper / new.lower - 1, 0) + new.rounding)
        best, saddle, chosen = where(
            new.gap < last.best.gap,
            (new, found.saddle, search.targets.chosen),
            (last.best, last.saddle, search.chosen),
        )
        return _Search(
            search.targets.renewed(found.nearest.dual[0], hardest),
            Solution(best, saddle, last.steps + found.steps),
            chosen,
            jnp.where(new.gap < 0.9 * last.best.gap, 0, search.idle + 1),
        )

    first = fixed.targets.choosing(fixed.hardest(fixed.start()[0])[1])
    nothing = blank(lambda: solve(fixed, method, tol, max_steps))
    nothing = nothing._replace(best=nothing.best._replace(gap=jnp.full_like(tol, jnp.inf)))
    end = lax.while_loop(unfinished, one_round, _Search(first, nothing, first.chosen, jnp.int32(0)))
    return dataclasses.replace(problem, targets=problem.targets.choosing(end.chosen)), end.found
