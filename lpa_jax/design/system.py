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
    """The variables, or a step in them.

    The simplices are concatenated, and the blocks form one block diagonal.
    """

    weights: Array
    slacks: Array
    """z: the multipliers of π ≥ 0."""
    dual: Array
    """W: the dual matrix."""
    slack_matrix: Array
    """S = t·I − M(π): the slack matrix."""
    level: Array
    """t: the upper bound on the top eigenvalue."""


class Cone(NamedTuple):
    """What S and W add to the equations."""

    slopes: Slopes
    like: Blocks
    """The shapes of the blocks."""
    slack_inverse: Array
    border: Array
    """How a change of t enters each arm's equation."""
    trace_coefficient: Array
    """`tr(W S⁻¹)`, which is how a change of t enters the trace of W."""

    def gains(self, dual: Array) -> Array:
        return jnp.concatenate(self.slopes.gains(as_blocks(dual, self.like)))


class System(NamedTuple):
    """The equations at one point, factored."""

    at: Variables
    simplices: Blocks
    """One array for each simplex. Only their lengths are used."""
    cone: Cone | None
    factor: Array

    def solve(
        self, gain_excess: Array, slack_target: Array, primal_residual: Array, dual_target: Array
    ) -> Variables:
        """The step with `Δgain + Δz = const − gain_excess` on each simplex, and

        `Δz = slack_target − Δπ·z/π`,  `ΔS = primal_residual + Δt·I − ΔM`,
        `ΔW = dual_target − sym(W ΔS S⁻¹)`.

        It is linear in all four, and keeps the sums of the weights and the trace of W.
        """
        at, cone, right_side = self.at, self.cone, gain_excess + slack_target
        if cone is not None:  # Every J_k is symmetric, so only the symmetric part contributes.
            fixed = dual_target - times(at.dual, primal_residual, cone.slack_inverse)
            right_side += cone.gains(symmetric(fixed)) - cone.border * (trace(fixed) / cone.trace_coefficient)
        weights = self._on_the_simplices(right_side)
        slacks = slack_target - weights * at.slacks / at.weights
        if cone is None:
            return Variables(
                weights, slacks, primal_residual * 0, primal_residual * 0, primal_residual.ravel()[0] * 0
            )
        moved = primal_residual + symmetric(merged(cone.slopes.effect(by_simplex(weights, self.simplices))))
        level = (
            trace(dual_target) - jnp.vdot(times(at.dual, moved), cone.slack_inverse)
        ) / cone.trace_coefficient
        slack_matrix = moved + level * identity(moved)
        return Variables(
            weights,
            slacks,
            symmetric(dual_target - times(at.dual, slack_matrix, cone.slack_inverse)),
            slack_matrix,
            level,
        )

    def _on_the_simplices(self, right_side: Array) -> Array:
        """`N⁻¹(right_side − ν)`, with the ν on each simplex that keeps its sum."""
        normals = np.repeat(
            np.eye(len(self.simplices), dtype=right_side.dtype), list(map(len, self.simplices)), axis=1
        )
        step, *shifts = (
            solve_factored(self.factor, vector) for vector in (right_side, *map(jnp.asarray, normals))
        )
        for normal in normals:
            shift, *shifts = shifts
            shift /= shift @ normal
            step, *shifts = (vector - (vector @ normal) * shift for vector in (step, *shifts))
        return step


def factored(
    point: Point, at: Variables, simplices: Blocks, slack_inverse: Array | None, jitter: Array | float
) -> System:
    """Form and factor the system. `slack_inverse` is S⁻¹, or `None` for a smooth criterion.

    The diagonal grows by `jitter` rounding errors, which keeps the system definite if the weights are not
    unique.
    """
    dual, eye, cone = as_blocks(at.dual, point.blocks), jnp.eye(len(at.weights), dtype=bool), None
    matrix, rank_one_correction = point.hessian(dual), jnp.zeros((), at.weights.dtype)
    if slack_inverse is not None:
        assert point.slopes is not None
        slopes, product = point.slopes(), times(at.dual, slack_inverse)
        border = jnp.concatenate(slopes.gains(as_blocks(symmetric(product), point.blocks)))
        cone = Cone(slopes, point.blocks, slack_inverse, border, trace(product))
        matrix += slopes.coupling(dual, as_blocks(slack_inverse, point.blocks))
        rank_one_correction = jnp.outer(border, border / cone.trace_coefficient)
    on_diagonal = matrix * (1 + jitter * jnp.finfo(matrix.dtype).eps) + at.slacks / at.weights
    return System(at, simplices, cone, cholesky(jnp.where(eye, on_diagonal, matrix) - rank_one_correction))
