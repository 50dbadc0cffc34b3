"""A primal-dual interior-point method, with Mehrotra's predictor and corrector on one Cholesky factor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.design.blocks import as_blocks, by_simplex, identity, inverse_roots, merged, times, trace
from lpa_jax.design.certificate import Iterate, better, certify, gain_scale, is_smooth, unproven
from lpa_jax.design.mirror import plain_step
from lpa_jax.design.models.point import Blocks, Model, Point
from lpa_jax.design.system import Variables, factored
from lpa_jax.linalg.kernels import eigvalsh
from lpa_jax.linalg.spectral import eigenvalues

_COLD = 0.25
"""The most that the barrier weighs at the start, as a share of the objective."""
_CONE = 0.5
"""The barrier on S, as a multiple of that on all weights. A light one would make S needlessly small."""
_LEAST_CENTRING = 0.02
_PATIENCE = 6
"""Steps without a better gap after which a run has stalled."""
_NUDGE = 4


class _Pass(NamedTuple):
    moved: Variables
    target: Array
    """The total complementarity for the next pass to aim at."""
    slack_error: Array
    """The second-order terms of this pass, in π·z and in S·W, for the next to allow for."""
    dual_error: Array


class _Run(NamedTuple):
    at: Variables
    best: Iterate
    steps: Array
    idle: Array
    nudge: Array


def run(
    model: Model, start: Iterate, plain_steps: Array | int, tol: Array, max_steps: Array, reach: Array
) -> tuple[Iterate, Array]:
    """The best iterate from the weights and the dual of `start`, and the steps taken.

    So many `plain_steps` of mirror descent come first. Newton's go the share `reach` of the way to the
    boundary.
    """

    def unfinished(state: _Run) -> Array:
        return ~state.best.reached(tol) & (state.idle < _PATIENCE) & (state.steps < max_steps)

    def step(state: _Run) -> _Run:
        """Certify the present point and, unless that ends the run, move on from it."""
        at, weights = state.at, tuple(w / w.sum() for w in by_simplex(state.at.weights, start.weights))
        point = model.at(weights)
        upper = top_of(model, point)
        iterate, gains = certify(
            model, point, weights, as_blocks(at.dual / trace(at.dual), point.blocks), upper
        )
        moves = [
            lambda: at,
            lambda: at._replace(weights=jnp.concatenate(plain_step(weights, gains))),
            lambda: _centred(model, point, iterate, gains),
            lambda: _advance(model, point, iterate, gains, state, tol, reach),
        ]
        moved = lax.switch(jnp.where(iterate.reached(tol), 0, 2 + jnp.sign(state.steps - plain_steps)), moves)
        sound = jnp.isfinite(moved.weights.sum() + moved.dual.sum())
        gained = (state.steps <= plain_steps + 1) | (iterate.gap < 0.9 * state.best.gap)
        return _Run(
            lax.cond(sound, lambda: moved, lambda: at),
            better(state.best, iterate),
            state.steps + 1,
            jnp.where(gained, 0, state.idle + 1),
            jnp.where(sound, state.nudge, 8 * state.nudge),
        )

    flat, dual, zero = jnp.concatenate(start.weights), merged(start.dual), jnp.int32(0)
    first = _Run(
        Variables(flat, flat, dual, dual, tol),
        unproven(start.weights, start.dual),
        zero,
        zero,
        jnp.full_like(tol, _NUDGE),
    )
    end = lax.while_loop(unfinished, step, first)
    return end.best, end.steps


def top_of(model: Model, point: Point) -> Array:
    return point.blocks[0][0] if is_smooth(model) else eigenvalues(merged(point.blocks)).max()


def _centred(model: Model, point: Point, start: Iterate, gains: Blocks) -> Variables:
    """A point near the central path, as far from the boundary as `start` is from optimal."""
    scale = gain_scale(start.weights, gains)
    share = jnp.minimum(start.gap / scale if model.criterion == "own" else start.gap, 1) * _COLD
    barrier = share * scale / sum(map(len, gains))
    floors = (barrier / (gain.max() - gain + share**0.5 * scale) for gain in gains)
    weights = jnp.concatenate([w / w.sum() for w in map(jnp.maximum, start.weights, floors)])
    blocks, level = merged(point.blocks), start.upper * (1 + _CONE * share)
    eye = identity(blocks)
    dual = (1 - share) * merged(start.dual) + share * eye / len(eye)
    return Variables(weights, barrier / weights, dual, level * eye - blocks, level)


def _advance(
    model: Model, point: Point, iterate: Iterate, gains: Blocks, state: _Run, tol: Array, reach: Array
) -> Variables:
    """One of Newton's steps: the same pass twice, first to predict and then to correct."""
    at, eye = state.at, identity(state.at.room)
    roots = None if is_smooth(model) else inverse_roots(at.room, at.dual)
    system = factored(point, at, gains, None if roots is None else times(roots[0], roots[0].T), state.nudge)
    excess = at.slacks + jnp.concatenate([g - w @ g for w, g in zip(iterate.weights, gains, strict=True)])
    misfit, on_weights = (
        at.level * eye - merged(point.blocks) - at.room,
        1 if roots is None else 1 / (1 + _CONE),
    )
    # Going far below the gap that is wanted would only make the system harder to solve.
    least = (
        jnp.maximum(tol - iterate.rounding, iterate.rounding)
        * (1 if model.criterion == "own" else iterate.upper)
        / 4
    )

    def complementarity(at: Variables) -> Array:
        return at.weights @ at.slacks + (0 if roots is None else jnp.vdot(at.dual, at.room))

    def one_pass(_: Array, last: _Pass) -> _Pass:
        slack_target = (last.target * on_weights / len(excess) - last.slack_error) / at.weights - at.slacks
        dual_target = -at.dual
        if system.cone is not None:
            aim = last.target * (1 - on_weights) / len(eye) * eye - last.dual_error
            dual_target += times(aim, system.cone.room_inverse)
        step = system.solve(excess, slack_target, misfit, dual_target)
        length = jnp.minimum(1, reach / _boundary(at, step, roots))
        moved = jax.tree.map(lambda x, dx: x + length * dx, at, step)
        centring = jnp.maximum(_LEAST_CENTRING, (complementarity(moved) / complementarity(at)) ** 3)
        target = jnp.maximum(centring * complementarity(at), least)
        return _Pass(moved, target, length * step.weights * step.slacks, times(length * step.dual, step.room))

    return lax.fori_loop(
        0, 2, one_pass, _Pass(at, 0 * tol, jnp.zeros_like(excess), jnp.zeros_like(eye))
    ).moved


def _boundary(at: Variables, step: Variables, roots: Array | None) -> Array:
    """The reciprocal of the longest step that keeps the weights, the slacks, S and W positive."""
    shrinking = jnp.maximum(-step.weights / at.weights, -step.slacks / at.slacks).max(initial=0)
    if roots is None:
        return shrinking
    changes = jnp.stack([step.room, step.dual])
    relative = changes * roots**2 if changes.ndim == 2 else eigvalsh(roots.mT @ changes @ roots)
    return jnp.maximum(shrinking, -relative.min())
