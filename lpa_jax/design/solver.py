"""Mirror descent, then a Newton finish, in epochs that each begin with a change of coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax.design import mirror, working_set
from lpa_jax.design.certificate import Iterate, Solution, best_so_far, gain_scale, without_bounds
from lpa_jax.design.models.point import Model
from lpa_jax.design.problems import FullProblem, OwnProblem, Problem
from lpa_jax.linalg.grouping import one_by_one

MAX_STEPS = 20_000
LARGEST_SYSTEM = 4096
"""The most unknowns for which "auto" uses Newton's method."""
_LARGEST_TABLE_SYSTEM = 256
"""The same limit for entry arms. It is lower, since mirror descent is very cheap there."""
_EPOCH = 100
"""Steps of mirror descent between changes of coordinates."""
_WARM_UP_STEPS = 3
_POLISH_STEPS = 2000
_ATTEMPTS = 4
"""How many Newton runs may fail to halve the gap, each with shorter steps than the last, before the solver
stops.
"""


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
    largest = _LARGEST_TABLE_SYSTEM if problem.arms._is_table else LARGEST_SYSTEM
    return method == "newton" or (method == "auto" and system_size(problem) <= largest)


def solve(problem: Problem, method: str, tol: Array, max_steps: Array) -> Solution:
    """The solution, with no derivative."""

    def one(problem: Problem, tol: Array, max_steps: Array) -> Solution:
        return _solve(problem, _start(problem), uses_newton(problem, method), tol, max_steps)

    given = problem, jnp.asarray(tol, problem.arms.dtype), jnp.asarray(max_steps, jnp.int32)
    return one_by_one(one, *lax.stop_gradient(given))


def polished(problem: Problem, found: Solution) -> Iterate:
    """Solve to the tight tolerance that a derivative needs, since only there is the support clear."""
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
    problem: Problem, start: Iterate, with_newton: bool, tol: Array, max_steps: Array, resumed: bool = False
) -> Solution:
    """Alternate mirror descent and Newton's method until the gap is reached.

    If the working set holds every arm, Newton's own warm-up is enough, and mirror descent is not compiled.
    """
    descends = not (with_newton and working_set.takes_all(problem.arm_sets))
    first_stage = 0 if resumed else _first_stage(problem) if with_newton else max_steps
    attempts = 2 if resumed else _ATTEMPTS

    # For a few targets the best Q may be singular. Rounding then grows, until the coordinates are changed.
    retries_after_rounding = with_newton and isinstance(problem, FullProblem) and problem.targets is not None

    def unfinished(found: Solution, failures: Array) -> Array:
        singular = (found.steps > 0) & jnp.isinf(found.best.gap)
        reached = (
            jnp.where(failures > 0, found.best.reached(tol), found.best.gap <= tol)
            if retries_after_rounding
            else found.best.reached(tol)
        )
        return ~reached & ~singular & (found.steps < max_steps) & ~jnp.isnan(tol)

    def epoch(progress: _Progress) -> _Progress:
        descent, found, failures = progress
        model = problem.model(found.best.weights)
        if descent is not None:
            end = found.steps + _EPOCH

            def go_on(found: Solution) -> Array:
                wanted = (found.steps < first_stage) | (failures > 0) | _has_wide_support(problem, found.best)
                return unfinished(found, failures) & wanted & (found.steps < end)

            descent, found = _descend(model, descent, found, go_on)
        if not with_newton:
            return _Progress(descent, found, failures)
        due = (
            unfinished(found, failures) & (failures < attempts) & (not descends or found.steps >= first_stage)
        )
        warm_up_steps = 0 if descends else jnp.where(found.steps == 0, first_stage, 0)
        step_fraction = 0.95 * 0.7 ** failures.astype(tol.dtype)
        new, steps = working_set.run(
            model, found.nearest, warm_up_steps, tol, due * (max_steps - found.steps), step_fraction
        )
        failures += due & ~(new.gap < found.best.gap / 2)
        return _Progress(descent, best_so_far(model, found, new, found.steps + steps), failures)

    mixes_bounds = descends and not (isinstance(problem, FullProblem) and problem.criterion == "G")
    nothing = Solution(start, start if mixes_bounds else None, jnp.int32(0))
    first = _Progress(mirror.start(start) if descends else None, nothing, jnp.int32(0))
    return lax.while_loop(
        lambda p: unfinished(p.found, p.failures) & (descends or p.failures < attempts), epoch, first
    ).found


def _has_wide_support(problem: Problem, best: Iterate) -> Array:
    """Whether a good design uses far more arms than a working set holds. Mirror descent is then fast."""
    relative = best.gap / jnp.abs(best.upper) if isinstance(problem, OwnProblem) else best.gap
    return (relative < 0.1) & (2 * system_size(problem) * (best.weights[0] @ best.weights[0]) < 1)


def _start(problem: Problem) -> Iterate:
    """The problem's first weights, under a dual that is a multiple of the identity."""
    sizes, dtype = problem.block_shapes, problem.arms.dtype
    total = sum(shape[0] for shape in sizes)
    dual = tuple(jnp.asarray((np.eye(s[0]) if len(s) == 2 else np.ones(s)) / total, dtype) for s in sizes)
    return without_bounds(problem.start(), dual)


def _descend(
    model: Model, descent: mirror.State, found: Solution, go_on: Callable[[Solution], Array]
) -> tuple[mirror.State, Solution]:
    leverage = model.at(found.best.weights).leverage()

    def step(carry: tuple[mirror.State, Solution]) -> tuple[mirror.State, Solution]:
        descent, iterate = mirror.step(model, leverage, carry[0])
        return descent, best_so_far(model, carry[1], iterate, carry[1].steps + 1)

    descent, found = lax.while_loop(lambda carry: go_on(carry[1]), step, (descent, found))
    return mirror.restarted_if_overflowed(descent, found.best), found


def _first_stage(problem: Problem) -> int:
    """The steps of mirror descent before Newton's method starts: as many as cost about two Newton steps."""
    if working_set.takes_all(problem.arm_sets):
        return 0 if isinstance(problem, OwnProblem) else _WARM_UP_STEPS
    unknowns, overhead = system_size(problem), 3e6
    newton = unknowns**3 / 3 + sum(
        8 * working_set.size_for(arms) ** 2 * arms.dimension for arms in problem.arm_sets
    )
    descent = overhead + sum(
        4 * len(arms) * (min(arms.shape[1:]) ** 2 if arms.features else arms.dimension**2)
        + 6 * arms.dimension**3
        for arms in problem.arm_sets
    )
    return int(np.clip(2 * newton / descent, 5, 1000))
