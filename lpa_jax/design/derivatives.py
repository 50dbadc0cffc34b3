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
    """The optimal value and weights in `found`, with their derivatives in the arrays of `problem`."""
    return _value(problem, found), _solution(problem, found, (found.best.weights, found.nearest.dual))[0]


@jax.custom_jvp
def _value(problem: Problem, found: Solution) -> Array:
    """The optimal value.

    By the envelope theorem, its derivative is that of `<W, M(π)>` at the optimal π and W.

    Differentiating λmax instead would pick one vector of a multiple eigenvalue, and give a wrong result.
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
    """Return `saddle`, with the derivative of the exact solution, whatever the tolerance of `found`."""
    return saddle


@_solution.defjvp
@precise
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Saddle, Saddle]:
    problem, found, saddle = primals
    # The system is too large. Give NaN, since raising would also prevent the derivative of the value.
    if system_size(problem) > 2 * LARGEST_SYSTEM:
        nan_tangent = jnp.nan * sum(jnp.sum(t) for t in jax.tree.leaves(tangents[0]) if t.dtype != jax.float0)
        return _solution(*primals), jax.tree.map(lambda x: x * nan_tangent, saddle)

    @jax.checkpoint  # Reverse mode then skips this work unless the weights are used.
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
    """The change in the solution, from one solve with Newton's matrix on the working set."""
    weights, dual = _exact(problem, polished)
    index = tuple(map(working_set.heaviest, problem.arm_sets, polished.weights))
    used = tuple(w[i] for w, i in zip(weights, index, strict=True))
    rest = tuple(w.at[i].set(0) for w, i in zip(weights, index, strict=True))

    def conditions(problem: Problem) -> tuple[Blocks, Array]:
        point = working_set.holding(problem.model(polished.weights), index, rest).at(used)
        return point.gains(dual), merged(point.blocks)

    (gains, blocks), (d_gains, d_blocks) = jax.jvp(conditions, (problem,), (tangent,))
    model = working_set.holding(problem.model(polished.weights), index, rest)
    # A small barrier is put back, so that rounding errors do not dominate the matrix.
    eps, scale = jnp.finfo(blocks.dtype).eps, lax.stop_gradient(gain_scale(used, gains))
    flat, right_side, barrier = jnp.concatenate(used), jnp.concatenate(d_gains), eps**0.5 * scale
    slacks = jnp.concatenate(list(map(_slack_at_the_optimum, used, gains))) + eps**0.7 * scale / (
        len(flat) * lax.stop_gradient(flat)
    )
    active, slack_inverse = merged(dual), None
    if not is_smooth(model):
        active, slack_inverse = _cone_at_the_optimum(active, blocks, polished.upper, barrier)
    system = factored(
        model.at(used), Variables(flat, slacks, active, blocks, barrier), used, slack_inverse, 4
    )
    step = system.solve(right_side, jnp.zeros_like(right_side), -d_blocks, jnp.zeros_like(d_blocks))
    parts = zip(weights, index, by_simplex(step.weights, used), strict=True)
    return tuple(jnp.zeros_like(w).at[i].add(dw) for w, i, dw in parts), as_blocks(step.dual, dual)


def _cone_at_the_optimum(dual: Array, blocks: Array, top: Array, barrier: Array) -> tuple[Array, Array]:
    """W and R such that the optimal dual moves by `−sym(W ΔS R)`.

    On the central path, the rotation of the top eigenspace comes half from S⁻¹ and half from the small
    eigenvalues of W. Those eigenvalues depend on where the solver stopped. So they are removed from W, and R
    is 2·S⁻¹.
    """
    eye, value = identity(blocks), jnp.vdot(dual, blocks)
    slack_matrix = (value + lax.stop_gradient(top - value)) * eye - blocks
    dual_root, slack_root = inverse_roots(
        dual + (slack_matrix + barrier * eye) / top, slack_matrix / 2 + barrier * eye
    )
    return times(times(dual, dual_root), times(dual, dual_root).T), times(slack_root, slack_root.T)


def _slack_at_the_optimum(weights: Array, gains: Array) -> Array:
    """Each arm's slack z: how far its gain is below the best, and near zero for an arm that has weight."""
    mean = weights @ gains / weights.sum()
    below = mean - gains - lax.stop_gradient((mean - gains).min())
    return below * lax.stop_gradient(below / (below + weights * len(weights) * (weights @ jnp.abs(gains))))
