"""Mirror descent on the weights and the dual matrix of a design problem.

The weights take entropic steps with momentum, and the dual takes optimistic matrix exponentiated gradient
steps. Three rules adapt the steps. Momentum restarts when it points uphill. The dual's step size grows while
its direction is steady, and shrinks when it turns. An arm with a negligible weight and a gain above the mean
jumps straight to a useful weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import where
from lpa_jax.design.certificate import Iterate, certify, is_smooth
from lpa_jax.design.models.point import Blocks, Model
from lpa_jax.linalg.kernels import eigh
from lpa_jax.linalg.spectral import compose, inner, largest, top_eigenvalue

_STEP, _MOMENTUM = 0.5, 0.99
_LOOK_AHEAD = {1: 2.0, 2: 6.0}
"""How many steps the optimistic dual looks ahead, for one simplex and for two, which need more damping."""
_LOG_FLOOR = 30.0
"""How far a log-weight, or an eigenvalue of the dual's logarithm, may fall below the largest."""
_REENTRY = 0.01
"""The share of a line-search step that an arm gets at once when its gain is above the mean."""


class _Dual(NamedTuple):
    log: Blocks
    matrix: Blocks
    change: Blocks
    step: Array


class State(NamedTuple):
    logits: Blocks
    velocity: Blocks
    dual: _Dual
    damping: Array
    last_value: Array


def start(best: Iterate) -> State:
    """A state with no momentum, at the best weights so far."""
    zeros, one = jax.tree.map(jnp.zeros_like, best.dual), jnp.ones_like(best.upper)
    logits = tuple(jnp.maximum(jnp.log(w / w.max()), -_LOG_FLOOR) for w in best.weights)
    return State(
        logits, jax.tree.map(jnp.zeros_like, logits), _Dual(zeros, zeros, zeros, one), one, best.upper
    )


def restarted_if_overflowed(state: State, best: Iterate) -> State:
    """`state` or, if it has overflowed, a fresh start with shorter steps."""
    broken = ~jnp.isfinite(sum(leaf.sum() for leaf in (*state.logits, *state.dual.log)))
    return where(broken, start(best)._replace(damping=state.damping / 2), state)


def step(model: Model, leverage: Blocks, state: State) -> tuple[State, Iterate]:
    """One step. Returns the next state, and the bounds that the present one proves."""
    weights = tuple(map(jax.nn.softmax, state.logits))
    point = model.at(weights)
    upper = top_eigenvalue(point.blocks)
    dual = state.dual._replace(matrix=jax.tree.map(jnp.ones_like, point.blocks))
    if not is_smooth(model):
        gradient = tuple(block / upper for block in point.blocks)
        dual = _ascend(state.dual, gradient, _LOOK_AHEAD[len(weights)] * state.dual.step)
    (iterate, gains), damping = certify(model, point, weights, dual.matrix, upper), state.damping
    # The curvature of a user's criterion is unknown, so the step shrinks whenever the value rises.
    if model.criterion == "own":
        damping = jnp.minimum(damping * jnp.where(upper > state.last_value, 0.6, 1.05), 1).astype(upper.dtype)
    moves = [_descend(*each, damping) for each in zip(weights, gains, state.velocity, leverage, strict=True)]
    logits, velocity = zip(*moves, strict=True)
    return State(logits, velocity, dual, damping, upper), iterate


def multiplicative_step(weights: Blocks, gains: Blocks) -> Blocks:
    """One multiplicative update under a fixed dual.

    A few of them bring every weight to the right magnitude.
    """
    moved = (w * _ratio(w, gain) ** _STEP for w, gain in zip(weights, gains, strict=True))
    return tuple(w / w.sum() for w in moved)


def _ratio(w: Array, gain: Array) -> Array:
    return jnp.maximum(1 + (gain - w @ gain) / (w @ jnp.abs(gain)), 1e-3)


def _descend(w: Array, gain: Array, velocity: Array, leverage: Array, damping: Array) -> tuple[Array, Array]:
    """Update the logits and the velocity of one simplex."""
    ratio = _ratio(w, gain)
    slope = jnp.log(ratio)
    momentum = jnp.where(w @ (slope * velocity) < 0, 0, _MOMENTUM).astype(w.dtype)
    move = damping * _STEP * slope + momentum * velocity
    move -= w @ move
    moved = jnp.log(w) + move
    reentry = damping * _REENTRY * (jnp.minimum(ratio, 2) - 1) / jnp.maximum(leverage, 1)
    logits = jnp.maximum(moved, jnp.log(jnp.maximum(reentry, jnp.exp(-_LOG_FLOOR))))
    return logits, jnp.where(logits > moved, 0, move)


def _ascend(dual: _Dual, gradient: Blocks, look_ahead: Array) -> _Dual:
    """One optimistic step: the exponential, with unit trace, of the running sum plus a look ahead."""
    ahead = [log + (dual.step + look_ahead) * g for log, g in zip(dual.log, gradient, strict=True)]
    pairs = [(log, None) if log.ndim == 1 else eigh(log) for log in ahead]
    top = largest([values for values, _ in pairs])
    spectra = [jnp.maximum(values - top, -_LOG_FLOOR) for values, _ in pairs]
    total = jnp.exp(jnp.concatenate(spectra)).sum()

    def rebuild(spectra: list[Array]) -> Blocks:
        return tuple(s if v is None else compose(v, s, v.T) for s, (_, v) in zip(spectra, pairs, strict=True))

    matrix = rebuild([jnp.exp(s) / total for s in spectra])
    log = tuple(s - look_ahead * g for s, g in zip(rebuild(spectra), gradient, strict=True))
    change = tuple(map(jnp.subtract, matrix, dual.matrix))
    keeps_direction = inner(change, dual.change) > 0.5 * jnp.sqrt(
        inner(change, change) * inner(dual.change, dual.change)
    )
    step = jnp.clip(dual.step * jnp.where(keeps_direction, 1.03, 0.9), 0.05, 100).astype(total.dtype)
    return _Dual(log, matrix, change, step)
