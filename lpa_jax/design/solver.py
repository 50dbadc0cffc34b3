"""Mirror descent, then a Newton finish, in epochs that each begin with a change of coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax.arms.sets import EntryArms, PairArms
from lpa_jax.design import mirror, working_set
from lpa_jax.design.certificate import Iterate, Solution, gain_scale, improved, unproven
from lpa_jax.design.models.point import Model
from lpa_jax.design.problems import FullProblem, OwnProblem, Problem
from lpa_jax.linalg.grouping import one_by_one

MAX_STEPS = 20_000
LARGEST_SYSTEM = 4096
"""The most unknowns for which "auto" uses Newton's method."""
_LARGEST_TABLE = 256
"""The same for entry arms, on which a step of mirror descent costs next to nothing."""
_EPOCH = 100
"""Steps of mirror descent between changes of coordinates."""
_PLAIN_STEPS = 3
_POLISH_STEPS = 2000
_ATTEMPTS = 4
"""Newton finishes in a row that may fail to halve the gap, each with shorter steps, before it is given up."""


class _Progress(NamedTuple):
    descent: mirror.State | None
    found: Solution
    failures: Array


def check_method(method: str) -> None:
    if method not in ("auto", "mirror", "newton"):
        raise ValueError(f'method must be "auto", "mirror" or "newton", not {method!r}.')


def system_size(problem: Problem) -> int:
    return sum(map(working_set.size_for, problem.arm_sets))


def uses_newton(problem: Problem, method: str) -> bool:
    largest = _LARGEST_TABLE if isinstance(problem.arms, EntryArms) else LARGEST_SYSTEM
    return method == "newton" or (method == "auto" and system_size(problem) <= largest)


def solve(problem: Problem, method: str, tol: Array, max_steps: Array) -> Solution:
    """The solution, with no derivative."""

    def one(problem: Problem, tol: Array, max_steps: Array) -> Solution:
        return _solve(problem, _start(problem), uses_newton(problem, method), tol, max_steps)

    given = problem, jnp.asarray(tol, problem.arms.dtype), jnp.asarray(max_steps, jnp.int32)
    return one_by_one(one, *lax.stop_gradient(given))


def polished(problem: Problem, found: Solution) -> Iterate:
    """A solution taken as far as its derivative needs: which arms are in use shows only near the optimum."""
    start = found.nearest
    tol = jnp.full_like(start.upper, 1e-9 if start.upper.dtype == jnp.float64 else 2e-5)
    if isinstance(problem, OwnProblem):
        tol *= gain_scale(start.weights, problem.model(start.weights).at(start.weights).gains(start.dual))
    nearest = _solve(problem, start, True, tol, jnp.int32(_POLISH_STEPS), resumed=True).nearest
    near_enough = nearest.gap <= jnp.maximum(100 * tol, 4 * nearest.rounding)
    if isinstance(problem, FullProblem) and problem.targets is not None and not problem.targets.sees_all:
        # The directions were chosen near a looser solution, and must still include the hardest.
        near_enough &= problem.value(nearest.weights[0]) <= nearest.upper * (1 + tol + nearest.rounding)
    return nearest._replace(weights=tuple(jnp.where(near_enough, w, jnp.nan) for w in nearest.weights))


def _solve(
    problem: Problem, start: Iterate, finish: bool, tol: Array, max_steps: Array, resumed: bool = False
) -> Solution:
    """Where the finish takes every arm, a few plain steps are all the mirror descent that is compiled."""
    descends = not (finish and working_set.takes_all(problem.arm_sets))
    first_stage = 0 if resumed else _first_stage(problem) if finish else max_steps
    attempts = 2 if resumed else _ATTEMPTS

    # For a few targets the best Q may be singular. Rounding then grows, until the coordinates are changed.
    persists = finish and isinstance(problem, FullProblem) and problem.targets is not None

    def unfinished(found: Solution, failures: Array) -> Array:
        singular = (found.steps > 0) & jnp.isinf(found.best.gap)
        reached = (
            jnp.where(failures > 0, found.best.reached(tol), found.best.gap <= tol)
            if persists
            else found.best.reached(tol)
        )
        return ~reached & ~singular & (found.steps < max_steps) & ~jnp.isnan(tol)

    def epoch(progress: _Progress) -> _Progress:
        descent, found, failures = progress
        model = problem.model(found.best.weights)
        if descent is not None:
            end = found.steps + _EPOCH

            def go_on(found: Solution) -> Array:
                wanted = (found.steps < first_stage) | (failures > 0) | _spread_out(problem, found.best)
                return unfinished(found, failures) & wanted & (found.steps < end)

            descent, found = _descend(model, descent, found, go_on)
        if not finish:
            return _Progress(descent, found, failures)
        due = (
            unfinished(found, failures) & (failures < attempts) & (not descends or found.steps >= first_stage)
        )
        plain_steps = 0 if descends else jnp.where(found.steps == 0, first_stage, 0)
        reach = 0.95 * 0.7 ** failures.astype(tol.dtype)
        new, steps = working_set.run(
            model, found.nearest, plain_steps, tol, due * (max_steps - found.steps), reach
        )
        failures += due & ~(new.gap < found.best.gap / 2)
        return _Progress(descent, improved(model, found, new, found.steps + steps), failures)

    mixes_bounds = descends and not (isinstance(problem, FullProblem) and problem.criterion == "G")
    nothing = Solution(start, start if mixes_bounds else None, jnp.int32(0))
    first = _Progress(mirror.start(start) if descends else None, nothing, jnp.int32(0))
    return lax.while_loop(
        lambda p: unfinished(p.found, p.failures) & (descends or p.failures < attempts), epoch, first
    ).found


def _spread_out(problem: Problem, best: Iterate) -> Array:
    """Whether a good design uses far more arms than a working set holds. Mirror descent is then fast."""
    relative = best.gap / jnp.abs(best.upper) if isinstance(problem, OwnProblem) else best.gap
    return (relative < 0.1) & (2 * system_size(problem) * (best.weights[0] @ best.weights[0]) < 1)


def _start(problem: Problem) -> Iterate:
    """The problem's first weights, under a dual that is a multiple of the identity."""
    sizes, dtype = problem.block_shapes, problem.arms.dtype
    total = sum(shape[0] for shape in sizes)
    dual = tuple(jnp.asarray((np.eye(s[0]) if len(s) == 2 else np.ones(s)) / total, dtype) for s in sizes)
    return unproven(problem.start(), dual)


def _descend(
    model: Model, descent: mirror.State, found: Solution, go_on: Callable[[Solution], Array]
) -> tuple[mirror.State, Solution]:
    leverage = model.at(found.best.weights).leverage()

    def step(carry: tuple[mirror.State, Solution]) -> tuple[mirror.State, Solution]:
        descent, iterate = mirror.step(model, leverage, carry[0])
        return descent, improved(model, carry[1], iterate, carry[1].steps + 1)

    descent, found = lax.while_loop(lambda carry: go_on(carry[1]), step, (descent, found))
    return mirror.mended(descent, found.best), found


def _first_stage(problem: Problem) -> int:
    """Steps of mirror descent that cost about two of Newton's. Where those are dear, it may finish."""
    if working_set.takes_all(problem.arm_sets):
        return 0 if isinstance(problem, OwnProblem) else _PLAIN_STEPS
    unknowns, overhead = system_size(problem), 3e6
    newton = unknowns**3 / 3 + sum(
        8 * working_set.size_for(arms) ** 2 * arms.dimension for arms in problem.arm_sets
    )
    descent = overhead + sum(
        4 * len(arms) * (min(arms.shape[1:]) ** 2 if isinstance(arms, PairArms) else arms.dimension**2)
        + 6 * arms.dimension**3
        for arms in problem.arm_sets
    )
    return int(np.clip(2 * newton / descent, 5, 1000))
