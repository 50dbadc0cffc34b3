"""Nuclear-norm least squares inside a subspace, by the alternating direction method of multipliers.

One step solves least squares in the subspace, near a matrix of low rank. The next shrinks the singular values
of the result. A multiplier brings the two together, and it is always a subgradient, which gives the gap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.arms.subspaces import SubspaceArms
from lpa_jax.arms.whitening import floored_inverse_root
from lpa_jax.estimators.span_tangent import InSpan, Solved, mean_curvature, stationary_in_span
from lpa_jax.estimators.tally import Tally
from lpa_jax.linalg.kernels import cholesky_inverse_root, partial_svd, singular_values
from lpa_jax.linalg.spectral import compose
from lpa_jax.linalg.vec import unvec

_STEPS_IN_A_ROUND = 20
"""Steps between updates of ADMM's penalty parameter, `coupling`.

Each update costs a Cholesky factor and a gap.
"""
_ROUNDING = 16


class Minimum(NamedTuple):
    """The fields are those of `NuclearEstimate`."""

    matrix: Array
    rank: Array
    residual: Array
    gap: Array
    steps: Array


class _Iterate(NamedTuple):
    coefficients: Array
    low_rank: Array
    subgradient: Array
    rank: Array
    last_move: Array
    """The last change in `low_rank`."""


class _Round(NamedTuple):
    at: _Iterate
    coupling: Array
    residual: Array
    gap: Array
    steps: Array


def minimise_in_span(data: Tally, penalty: Array, tol: Any, max_steps: Any) -> Minimum:
    arms = data.arms
    assert isinstance(arms, SubspaceArms)
    # Orthonormal directions of an embedding have twice the singular values, each √2 times smaller.
    copies = 1 + arms._is_complex
    problem = InSpan(
        Tally(arms.reduced, data.counts, data.means), arms._directions / copies**0.5, penalty / copies**0.5
    )
    absent = lax.stop_gradient(arms.absent)
    end = _alternate(*lax.stop_gradient((problem, absent, tol)), max_steps)
    coefficients = stationary_in_span(
        Solved(end.at.coefficients, end.at.rank, end.at.subgradient, absent), problem
    )
    coefficients *= jnp.where(jnp.isnan(end.residual + tol), jnp.nan, end.at.rank > 0).astype(arms.dtype)
    matrix = arms._from_real(unvec(arms.basis @ coefficients[:, 0], arms.shape))
    return Minimum(matrix, end.at.rank // copies, end.residual, end.gap, end.steps)


def _alternate(problem: InSpan, absent: Array, tol: Any, max_steps: Any) -> _Round:
    data, directions, penalty = problem
    gram, eps = data.arms.gram(data.counts), jnp.finfo(penalty.dtype).eps
    scale, zero = mean_curvature(gram, absent), jnp.zeros((len(absent), 1), penalty.dtype)
    (at_zero, first_pull), eye = data.misfit(zero), jnp.eye(len(absent), dtype=penalty.dtype)
    size = jnp.maximum(jnp.linalg.norm(first_pull), jnp.finfo(penalty.dtype).tiny)
    root_of_inverse, floor_matters = floored_inverse_root(data.arms, data.counts, jnp.diag(absent))

    def matrix_of(coefficients: Array) -> Array:
        return jnp.tensordot(coefficients[:, 0], directions, 1)

    def part_in_span(matrix: Array) -> Array:
        return jnp.tensordot(directions, matrix)[:, None]

    def gap_at(at: _Iterate) -> Array:
        """The duality gap, with the multiplier as the dual point.

        If the samples do not span, a bound on ‖Θ‖ is used.
        """
        (squares, descent_direction), matrix = data.misfit(at.coefficients), matrix_of(at.coefficients)
        norm_term, dual_residual = (
            penalty * singular_values(matrix).sum(),
            descent_direction - part_in_span(at.subgradient),
        )
        objective = squares / 2 + norm_term
        by_curvature = jnp.where(
            floor_matters & (penalty > 0), jnp.inf, jnp.sum((root_of_inverse.T @ dual_residual) ** 2) / 2
        )
        gap = jnp.fmin(by_curvature, 2 * jnp.linalg.norm(dual_residual) * objective / penalty)
        gap += norm_term - jnp.vdot(at.subgradient, matrix) - (_ROUNDING * eps) ** 2 * at_zero / 2
        return jnp.where(gap <= 0, 0, gap / objective)

    def one_round(state: _Round) -> _Round:
        coupling, anchor = state.coupling, state.at.coefficients
        root = cholesky_inverse_root(gram * (1 + 4 * eps * len(eye) * eye) + coupling * eye)
        # Start from the true residual, since a rounded Gram matrix would give inexact gradients.
        descent_direction = data.misfit(anchor)[1]

        def step(_: Array, last: _Iterate) -> _Iterate:
            primal_residual = coupling * (matrix_of(last.coefficients) - last.low_rank) + last.subgradient
            descent = descent_direction - gram @ (last.coefficients - anchor) - part_in_span(primal_residual)
            coefficients = last.coefficients + root @ (root.T @ descent)
            u, s, vt = partial_svd(matrix_of(coefficients) + last.subgradient / coupling)
            low_rank = compose(u, jnp.maximum(s - penalty / coupling, 0), vt)
            rank = jnp.sum(s > penalty / coupling + 8 * eps * s[0], dtype=jnp.int32)
            subgradient = compose(u, jnp.minimum(coupling * s, penalty), vt)
            return _Iterate(coefficients, low_rank, subgradient, rank, low_rank - last.low_rank)

        steps = jnp.minimum(_STEPS_IN_A_ROUND, max_steps - state.steps).astype(jnp.int32)
        at = lax.fori_loop(jnp.int32(0), steps, step, state.at)
        at = at._replace(coefficients=jnp.where(at.rank > 0, at.coefficients, 0))
        primal_residual, moved = (
            jnp.linalg.norm(matrix_of(at.coefficients) - at.low_rank),
            jnp.linalg.norm(at.last_move),
        )
        dual_residual = jnp.linalg.norm(data.misfit(at.coefficients)[1] - part_in_span(at.subgradient))
        residual = (dual_residual + scale * primal_residual) / size
        # Residual balancing: the coupling is best when the two matrices differ by about as much as the
        # low-rank one moves.
        noise = 4 * eps * jnp.linalg.norm(at.coefficients) + jnp.finfo(penalty.dtype).tiny
        coupling *= jnp.clip(jnp.sqrt((primal_residual + noise) / (moved + noise)), 1 / 3, 3)
        coupling = jnp.clip(coupling, eps * scale, 1e3 * scale)
        return _Round(at, coupling, residual, gap_at(at), state.steps + steps)

    def unfinished(state: _Round) -> Array:
        done = (state.residual <= tol) & (state.gap <= tol**0.5)
        return ~done & (state.steps < max_steps) & ~jnp.isnan(state.residual + tol)

    nothing, far = jnp.zeros_like(directions[0]), jnp.full_like(size, jnp.inf)
    # Start from least squares. It is right in the weak directions, where the steps are slow.
    guess = root_of_inverse @ (root_of_inverse.T @ first_pull)
    better = data.misfit(guess)[0] + 2 * penalty * singular_values(matrix_of(guess)).sum() < at_zero
    guess = jnp.where(better & ~floor_matters, guess, 0)
    start = _Iterate(guess, matrix_of(guess), nothing, jnp.int32(0), nothing)
    return lax.while_loop(unfinished, one_round, _Round(start, scale / 4, far, far, jnp.int32(0)))
