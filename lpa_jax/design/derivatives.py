"""The derivatives of a solved design problem, by the envelope rule and the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import precise
from lpa_jax.design import solver, working_set
from lpa_jax.design.blocks import as_blocks, by_simplex, identity, inverse_roots, merged, times
from lpa_jax.design.certificate import Iterate, Solution, gain_scale, is_smooth
from lpa_jax.design.models.point import Blocks
from lpa_jax.design.problems import Problem
from lpa_jax.design.solver import LARGEST_SYSTEM, system_size
from lpa_jax.design.system import Variables, factored
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.spectral import inner

Saddle = tuple[Blocks, Blocks]
"""The weights and the dual."""


def differentiable(problem: Problem, found: Solution) -> tuple[Array, Blocks]:
    """The optimal value and weights in `found`, tied to `problem`."""
    return _value(problem, found), _solution(problem, found, (found.best.weights, found.nearest.dual))[0]


@jax.custom_jvp
def _value(problem: Problem, found: Solution) -> Array:
    """Its derivative is that of `<W, M(π)>` at the optimal π and the optimal W.

    The derivative of λmax would pick one vector from a multiple eigenvalue, and be wrong.
    """
    return found.best.upper


@_value.defjvp
@precise
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, found = primals
    weights, dual = _solution(problem, found, (found.nearest.weights, found.nearest.dual))
    change = jax.jvp(lambda p: inner(dual, p.model(weights).at(weights).blocks), (problem,), (tangents[0],))[
        1
    ]
    return _value(problem, found), change


@jax.custom_jvp
def _solution(problem: Problem, found: Solution, saddle: Saddle) -> Saddle:
    """`saddle`, with the derivative of the exact solution however loosely it was `found`."""
    return saddle


@_solution.defjvp
@precise
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Saddle, Saddle]:
    problem, found, saddle = primals
    if system_size(problem) > 2 * LARGEST_SYSTEM:  # raising here would stop the derivative of the value too
        poison = jnp.nan * sum(jnp.sum(t) for t in jax.tree.leaves(tangents[0]) if t.dtype != jax.float0)
        return _solution(*primals), jax.tree.map(lambda x: x * poison, saddle)

    @jax.checkpoint  # so that reverse mode does none of it unless the weights are used
    def change(problem: Problem, found: Solution, tangent: Problem) -> Saddle:
        return _tangent(problem, one_by_one(solver.polished, *lax.stop_gradient((problem, found))), tangent)

    return _solution(*primals), change(problem, found, tangents[0])


@jax.custom_jvp
def _exact(problem: Problem, polished: Iterate) -> Saddle:
    return polished.weights, polished.dual


@_exact.defjvp
@precise
def _exact_jvp(primals: Any, tangents: Any) -> tuple[Saddle, Saddle]:
    problem, polished = primals
    return _exact(problem, polished), _tangent(problem, polished, tangents[0])


def _tangent(problem: Problem, polished: Iterate, tangent: Problem) -> Saddle:
    """One solve with Newton's matrix, on the arms in use."""
    weights, dual = _exact(problem, polished)
    index = tuple(map(working_set.heaviest, problem.arm_sets, polished.weights))
    used = tuple(w[i] for w, i in zip(weights, index, strict=True))
    rest = tuple(w.at[i].set(0) for w, i in zip(weights, index, strict=True))

    def conditions(problem: Problem) -> tuple[Blocks, Array]:
        point = working_set.holding(problem.model(polished.weights), index, rest).at(used)
        return point.gains(dual), merged(point.blocks)

    (gains, blocks), (d_gains, d_blocks) = jax.jvp(conditions, (problem,), (tangent,))
    model = working_set.holding(problem.model(polished.weights), index, rest)
    # The barriers are put back, to where rounding does not swamp the rest of the matrix.
    eps, scale = jnp.finfo(blocks.dtype).eps, lax.stop_gradient(gain_scale(used, gains))
    flat, pull, barrier = jnp.concatenate(used), jnp.concatenate(d_gains), eps**0.5 * scale
    slacks = jnp.concatenate(list(map(_shortfall, used, gains))) + eps**0.7 * scale / (
        len(flat) * lax.stop_gradient(flat)
    )
    active, room_inverse = merged(dual), None
    if not is_smooth(model):
        active, room_inverse = _cone_at_the_optimum(active, blocks, polished.upper, barrier)
    system = factored(model.at(used), Variables(flat, slacks, active, blocks, barrier), used, room_inverse, 4)
    step = system.solve(pull, jnp.zeros_like(pull), -d_blocks, jnp.zeros_like(d_blocks))
    parts = zip(weights, index, by_simplex(step.weights, used), strict=True)
    return tuple(jnp.zeros_like(w).at[i].add(dw) for w, i, dw in parts), as_blocks(step.dual, dual)


def _cone_at_the_optimum(dual: Array, blocks: Array, top: Array, barrier: Array) -> tuple[Array, Array]:
    """W and R such that the optimal dual moves by `−sym(W ΔS R)`.

    On the central path, S⁻¹ and the small part of W each give half of the turning of the top eigenspace. Here
    W loses that part, whose size against the barrier is arbitrary, and R is 2·S⁻¹.
    """
    eye, value = identity(blocks), jnp.vdot(dual, blocks)
    room = (value + lax.stop_gradient(top - value)) * eye - blocks
    both, stiff = inverse_roots(dual + (room + barrier * eye) / top, room / 2 + barrier * eye)
    return times(times(dual, both), times(dual, both).T), times(stiff, stiff.T)


def _shortfall(weights: Array, gains: Array) -> Array:
    """How far each gain is below the best. For an arm in use the barrier does that, so it is zero."""
    mean = weights @ gains / weights.sum()
    below = mean - gains - lax.stop_gradient((mean - gains).min())
    return below * lax.stop_gradient(below / (below + weights * len(weights) * (weights @ jnp.abs(gains))))
