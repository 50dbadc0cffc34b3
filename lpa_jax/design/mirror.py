"""Mirror descent on both sides of a design problem.

The weights take entropic steps with momentum, and the dual takes optimistic matrix exponentiated gradient
steps. Three rules adapt them: momentum is dropped when it points uphill, the dual's step grows while it moves
straight and shrinks when it turns, and an arm that pays again skips the slow climb from a negligible weight.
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
_OPTIMISM = {1: 2.0, 2: 6.0}
"""Steps that the dual looks ahead, by the number of simplices. Two moving at once need more damping."""
_FLOOR = 30.0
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
    """At rest, at the best weights so far."""
    zeros, one = jax.tree.map(jnp.zeros_like, best.dual), jnp.ones_like(best.upper)
    logits = tuple(jnp.maximum(jnp.log(w / w.max()), -_FLOOR) for w in best.weights)
    return State(
        logits, jax.tree.map(jnp.zeros_like, logits), _Dual(zeros, zeros, zeros, one), one, best.upper
    )


def mended(state: State, best: Iterate) -> State:
    """`state` or, if it has overflowed, a fresh start with shorter steps."""
    broken = ~jnp.isfinite(sum(leaf.sum() for leaf in (*state.logits, *state.dual.log)))
    return where(broken, start(best)._replace(damping=state.damping / 2), state)


def step(model: Model, leverage: Blocks, state: State) -> tuple[State, Iterate]:
    """The next state, and what the present one proves."""
    weights = tuple(map(jax.nn.softmax, state.logits))
    point = model.at(weights)
    upper = top_eigenvalue(point.blocks)
    dual = state.dual._replace(matrix=jax.tree.map(jnp.ones_like, point.blocks))
    if not is_smooth(model):
        gradient = tuple(block / upper for block in point.blocks)
        dual = _ascend(state.dual, gradient, _OPTIMISM[len(weights)] * state.dual.step)
    (iterate, gains), damping = certify(model, point, weights, dual.matrix, upper), state.damping
    if model.criterion == "own":  # nothing is known of its curvature
        damping = jnp.minimum(damping * jnp.where(upper > state.last_value, 0.6, 1.05), 1).astype(upper.dtype)
    moves = [_descend(*each, damping) for each in zip(weights, gains, state.velocity, leverage, strict=True)]
    logits, velocity = zip(*moves, strict=True)
    return State(logits, velocity, dual, damping, upper), iterate


def plain_step(weights: Blocks, gains: Blocks) -> Blocks:
    """One step with no momentum, under a fixed dual. A few bring every weight to the right order of size."""
    moved = (w * _ratio(w, gain) ** _STEP for w, gain in zip(weights, gains, strict=True))
    return tuple(w / w.sum() for w in moved)


def _ratio(w: Array, gain: Array) -> Array:
    return jnp.maximum(1 + (gain - w @ gain) / (w @ jnp.abs(gain)), 1e-3)


def _descend(w: Array, gain: Array, velocity: Array, leverage: Array, damping: Array) -> tuple[Array, Array]:
    """The logits and the velocity of one simplex."""
    ratio = _ratio(w, gain)
    slope = jnp.log(ratio)
    momentum = jnp.where(w @ (slope * velocity) < 0, 0, _MOMENTUM).astype(w.dtype)
    move = damping * _STEP * slope + momentum * velocity
    move -= w @ move
    moved = jnp.log(w) + move
    reentry = damping * _REENTRY * (jnp.minimum(ratio, 2) - 1) / jnp.maximum(leverage, 1)
    logits = jnp.maximum(moved, jnp.log(jnp.maximum(reentry, jnp.exp(-_FLOOR))))
    return logits, jnp.where(logits > moved, 0, move)


def _ascend(dual: _Dual, gradient: Blocks, reach: Array) -> _Dual:
    """One optimistic step: the exponential, with unit trace, of the running sum plus a look ahead."""
    ahead = [log + (dual.step + reach) * g for log, g in zip(dual.log, gradient, strict=True)]
    pairs = [(log, None) if log.ndim == 1 else eigh(log) for log in ahead]
    top = largest([values for values, _ in pairs])
    spectra = [jnp.maximum(values - top, -_FLOOR) for values, _ in pairs]
    total = jnp.exp(jnp.concatenate(spectra)).sum()

    def rebuild(spectra: list[Array]) -> Blocks:
        return tuple(s if v is None else compose(v, s, v.T) for s, (_, v) in zip(spectra, pairs, strict=True))

    matrix = rebuild([jnp.exp(s) / total for s in spectra])
    log = tuple(s - reach * g for s, g in zip(rebuild(spectra), gradient, strict=True))
    change = tuple(map(jnp.subtract, matrix, dual.matrix))
    straight = inner(change, dual.change) > 0.5 * jnp.sqrt(
        inner(change, change) * inner(dual.change, dual.change)
    )
    step = jnp.clip(dual.step * jnp.where(straight, 1.03, 0.9), 0.05, 100).astype(total.dtype)
    return _Dual(log, matrix, change, step)
