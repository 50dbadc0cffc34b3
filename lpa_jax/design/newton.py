"""A primal-dual interior-point method, with Mehrotra's predictor and corrector on one Cholesky factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import largest_lane
from lpa_jax.design.blocks import as_blocks, by_simplex, identity, inverse_roots, merged, times, trace
from lpa_jax.design.certificate import (
    Iterate,
    certify,
    gain_scale,
    is_smooth,
    with_smaller_gap,
    without_bounds,
)
from lpa_jax.design.mirror import multiplicative_step
from lpa_jax.design.models.point import Blocks, Model, Point
from lpa_jax.design.system import Variables, factored
from lpa_jax.linalg.kernels import eigvalsh
from lpa_jax.linalg.spectral import eigenvalues

_INITIAL_BARRIER = 0.25
"""The largest starting value of the barrier term, as a share of the objective."""
_CONE_BARRIER_RATIO = 0.5
"""The barrier's weight on S, relative to its weight on the simplices.

A smaller one makes S needlessly small.
"""
_LEAST_CENTRING = 0.02
_PATIENCE = 6
"""Steps without a better gap after which a run has stalled."""
_INITIAL_JITTER = 4


class _Pass(NamedTuple):
    moved: Variables
    target: Array
    """The total complementarity that the next pass aims at."""
    slack_error: Array
    """This pass's second-order term in π·z, which the corrector subtracts. `dual_error` is the one in S·W."""
    dual_error: Array


class _Run(NamedTuple):
    at: Variables
    best: Iterate
    steps: Array
    stalled_steps: Array
    jitter: Array


def run(
    model: Model,
    start: Iterate,
    warm_up_steps: Array | int,
    tol: Array,
    max_steps: Array,
    step_fraction: Array,
) -> tuple[Iterate, Array]:
    """Run Newton's method from `start`. Returns the best iterate and the number of steps.

    First come `warm_up_steps` multiplicative updates. Each Newton step then goes at most the fraction
    `step_fraction` of the way to the boundary. Under `vmap`, all lanes with a positive `max_steps` must have
    the same `warm_up_steps`.
    """

    def unfinished(state: _Run) -> Array:
        return ~state.best.reached(tol) & (state.stalled_steps < _PATIENCE) & (state.steps < max_steps)

    def step(state: _Run) -> _Run:
        """Certify the present point and, unless that ends the run, move on from it."""
        at, weights = state.at, tuple(w / w.sum() for w in by_simplex(state.at.weights, start.weights))
        point = model.at(weights)
        upper = upper_bound(model, point)
        iterate, gains = certify(
            model, point, weights, as_blocks(at.dual / trace(at.dual), point.blocks), upper
        )
        moves = [
            lambda: at,
            lambda: at._replace(weights=jnp.concatenate(multiplicative_step(weights, gains))),
            lambda: _centred(model, point, iterate, gains),
            lambda: _advance(model, point, iterate, gains, state, tol, step_fraction),
        ]
        # Under `vmap`, a switch runs all its branches unless the lanes share its index. The lanes that
        # move on have all taken the same number of steps, so they want the same move.
        moves_on = unfinished(state) & ~iterate.reached(tol)
        move = jnp.where(moves_on, 2 + jnp.sign(state.steps - warm_up_steps), 0)
        moved = lax.switch(largest_lane(move), moves)
        is_finite = jnp.isfinite(moved.weights.sum() + moved.dual.sum())
        has_improved = (state.steps <= warm_up_steps + 1) | (iterate.gap < 0.9 * state.best.gap)
        return _Run(
            lax.cond(moves_on & is_finite, lambda: moved, lambda: at),
            with_smaller_gap(state.best, iterate),
            state.steps + 1,
            jnp.where(has_improved, 0, state.stalled_steps + 1),
            jnp.where(is_finite, state.jitter, 8 * state.jitter),
        )

    flat, dual, zero = jnp.concatenate(start.weights), merged(start.dual), jnp.int32(0)
    first = _Run(
        Variables(flat, flat, dual, dual, tol),
        without_bounds(start.weights, start.dual),
        zero,
        zero,
        jnp.full_like(tol, _INITIAL_JITTER),
    )
    end = lax.while_loop(unfinished, step, first)
    return end.best, end.steps


def upper_bound(model: Model, point: Point) -> Array:
    return point.blocks[0][0] if is_smooth(model) else eigenvalues(merged(point.blocks)).max()


def _centred(model: Model, point: Point, start: Iterate, gains: Blocks) -> Variables:
    """A point near the central path, as far from the boundary as `start` is from optimal."""
    scale = gain_scale(start.weights, gains)
    share = jnp.minimum(start.gap / scale if model.criterion == "own" else start.gap, 1) * _INITIAL_BARRIER
    barrier = share * scale / sum(map(len, gains))
    floors = (barrier / (gain.max() - gain + share**0.5 * scale) for gain in gains)
    weights = jnp.concatenate([w / w.sum() for w in map(jnp.maximum, start.weights, floors)])
    blocks, level = merged(point.blocks), start.upper * (1 + _CONE_BARRIER_RATIO * share)
    eye = identity(blocks)
    dual = (1 - share) * merged(start.dual) + share * eye / len(eye)
    return Variables(weights, barrier / weights, dual, level * eye - blocks, level)


def _advance(
    model: Model, point: Point, iterate: Iterate, gains: Blocks, state: _Run, tol: Array, step_fraction: Array
) -> Variables:
    """One Newton step, which solves the same system twice: for the predictor, and then for the corrector."""
    at, eye = state.at, identity(state.at.slack_matrix)
    roots = None if is_smooth(model) else inverse_roots(at.slack_matrix, at.dual)
    system = factored(point, at, gains, None if roots is None else times(roots[0], roots[0].T), state.jitter)
    excess = at.slacks + jnp.concatenate([g - w @ g for w, g in zip(iterate.weights, gains, strict=True)])
    primal_residual, on_weights = (
        at.level * eye - merged(point.blocks) - at.slack_matrix,
        1 if roots is None else 1 / (1 + _CONE_BARRIER_RATIO),
    )
    # Going far below the gap that is wanted would only make the system harder to solve.
    least_target = (
        jnp.maximum(tol - iterate.rounding, iterate.rounding)
        * (1 if model.criterion == "own" else iterate.upper)
        / 4
    )

    def complementarity(at: Variables) -> Array:
        return at.weights @ at.slacks + (0 if roots is None else jnp.vdot(at.dual, at.slack_matrix))

    def one_pass(_: Array, last: _Pass) -> _Pass:
        slack_target = (last.target * on_weights / len(excess) - last.slack_error) / at.weights - at.slacks
        dual_target = -at.dual
        if system.cone is not None:
            aim = last.target * (1 - on_weights) / len(eye) * eye - last.dual_error
            dual_target += times(aim, system.cone.slack_inverse)
        step = system.solve(excess, slack_target, primal_residual, dual_target)
        length = jnp.minimum(1, step_fraction / _boundary(at, step, roots))
        moved = jax.tree.map(lambda x, dx: x + length * dx, at, step)
        centring = jnp.maximum(_LEAST_CENTRING, (complementarity(moved) / complementarity(at)) ** 3)
        target = jnp.maximum(centring * complementarity(at), least_target)
        return _Pass(
            moved, target, length * step.weights * step.slacks, times(length * step.dual, step.slack_matrix)
        )

    return lax.fori_loop(
        0, 2, one_pass, _Pass(at, 0 * tol, jnp.zeros_like(excess), jnp.zeros_like(eye))
    ).moved


def _boundary(at: Variables, step: Variables, roots: Array | None) -> Array:
    """The reciprocal of the longest step that keeps the weights, the slacks, S and W positive."""
    shrinking = jnp.maximum(-step.weights / at.weights, -step.slacks / at.slacks).max(initial=0)
    if roots is None:
        return shrinking
    changes = jnp.stack([step.slack_matrix, step.dual])
    relative = changes * roots**2 if changes.ndim == 2 else eigvalsh(roots.mT @ changes @ roots)
    return jnp.maximum(shrinking, -relative.min())
