"""Newton's equations on the central path of a design problem.

The problem is to minimise t with `M(π) + S = t·I`, `S ⪰ 0` and π on its simplices. With the multipliers W, z
and ν, the central path is `gain + z = ν`, `tr W = 1`, `π·z = μ` and `S·W = μ'·I`. Eliminating the changes of
S, W (in the direction of Helmberg, Kojima and Monteiro), z and t leaves one positive definite K×K system. A
smooth criterion has no S, W or t. The same equations give the solver's steps and the derivative of the
solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.design.blocks import as_blocks, by_simplex, identity, merged, symmetric, times, trace
from lpa_jax.design.models.point import Blocks, Point, Slopes
from lpa_jax.linalg.kernels import cholesky, solve_factored


class Variables(NamedTuple):
    """A point, or a step. The simplices stand end to end, and the blocks along one diagonal."""

    weights: Array
    slacks: Array
    """z."""
    dual: Array
    """W."""
    room: Array
    """S."""
    level: Array
    """t."""


class Cone(NamedTuple):
    """What S and W add to the equations."""

    slopes: Slopes
    like: Blocks
    """The shapes of the blocks."""
    room_inverse: Array
    border: Array
    """How a change of t enters each arm's equation."""
    stiffness: Array
    """`tr(W S⁻¹)`: how it enters the trace of W."""

    def gains(self, dual: Array) -> Array:
        return jnp.concatenate(self.slopes.gains(as_blocks(dual, self.like)))


class System(NamedTuple):
    """The equations at one point, factored."""

    at: Variables
    simplices: Blocks
    """Only their lengths count."""
    cone: Cone | None
    factor: Array

    def solve(self, gain_excess: Array, slack_target: Array, misfit: Array, dual_target: Array) -> Variables:
        """The step with `Δgain + Δz = const − gain_excess` on each simplex, and

        `Δz = slack_target − Δπ·z/π`,  `ΔS = misfit + Δt·I − ΔM`,  `ΔW = dual_target − sym(W ΔS S⁻¹)`.

        It is linear in all four, and keeps the sums of the weights and the trace of W.
        """
        at, cone, pull = self.at, self.cone, gain_excess + slack_target
        if cone is not None:  # every J_k is symmetric, so it meets only the symmetric part
            fixed = dual_target - times(at.dual, misfit, cone.room_inverse)
            pull += cone.gains(symmetric(fixed)) - cone.border * (trace(fixed) / cone.stiffness)
        weights = self._on_the_simplices(pull)
        slacks = slack_target - weights * at.slacks / at.weights
        if cone is None:
            return Variables(weights, slacks, misfit * 0, misfit * 0, misfit.ravel()[0] * 0)
        moved = misfit + symmetric(merged(cone.slopes.effect(by_simplex(weights, self.simplices))))
        level = (trace(dual_target) - jnp.vdot(times(at.dual, moved), cone.room_inverse)) / cone.stiffness
        room = moved + level * identity(moved)
        return Variables(
            weights, slacks, symmetric(dual_target - times(at.dual, room, cone.room_inverse)), room, level
        )

    def _on_the_simplices(self, pull: Array) -> Array:
        """`N⁻¹(pull − ν)`, with the ν on each simplex that keeps its sum."""
        normals = np.repeat(
            np.eye(len(self.simplices), dtype=pull.dtype), list(map(len, self.simplices)), axis=1
        )
        step, *shifts = (solve_factored(self.factor, vector) for vector in (pull, *map(jnp.asarray, normals)))
        for normal in normals:
            shift, *shifts = shifts
            shift /= shift @ normal
            step, *shifts = (vector - (vector @ normal) * shift for vector in (step, *shifts))
        return step


def factored(
    point: Point, at: Variables, simplices: Blocks, room_inverse: Array | None, nudge: Array | float
) -> System:
    """`room_inverse` is `None` for a smooth criterion.

    `nudge` rounding errors on the diagonal keep the system definite where the weights are not unique.
    """
    dual, eye, cone = as_blocks(at.dual, point.blocks), jnp.eye(len(at.weights), dtype=bool), None
    matrix, taken_up = point.hessian(dual), jnp.zeros((), at.weights.dtype)
    if room_inverse is not None:
        assert point.slopes is not None
        slopes, product = point.slopes(), times(at.dual, room_inverse)
        border = jnp.concatenate(slopes.gains(as_blocks(symmetric(product), point.blocks)))
        cone = Cone(slopes, point.blocks, room_inverse, border, trace(product))
        matrix += slopes.coupling(dual, as_blocks(room_inverse, point.blocks))
        taken_up = jnp.outer(border, border / cone.stiffness)
    on_diagonal = matrix * (1 + nudge * jnp.finfo(matrix.dtype).eps) + at.slacks / at.weights
    return System(at, simplices, cone, cholesky(jnp.where(eye, on_diagonal, matrix) - taken_up))
