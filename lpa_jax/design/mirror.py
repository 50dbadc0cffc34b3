"""Mirror descent on both sides of a design problem, stopped by its certified gap.

The weights take entropic steps with momentum, and the dual takes optimistic matrix exponentiated gradient
steps. Every iterate gives an upper and a lower bound on the optimum; the best of each is kept. Three rules
adapt the steps: momentum is dropped when it points uphill, the dual's step grows while it moves straight and
shrinks when it turns, and an arm that pays again skips the slow climb from a negligible weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import blank, where
from lpa_jax.design.problems import Blocks, Model
from lpa_jax.linalg.kernels import eigh
from lpa_jax.linalg.spectral import compose, inner, largest, top_eigenvalue

_STEP, _MOMENTUM = 0.5, 0.99
_OPTIMISM = {1: 2.0, 2: 6.0}
"""Steps that the dual looks ahead, by the number of simplices. Two moving at once need more damping."""
_FLOOR = 30.0
"""How far a log-weight, or an eigenvalue of the dual's logarithm, may fall below the largest."""
_REENTRY = {1: 0.01, 2: 0.05}
"""The share of a line-search step that an arm gets at once when its gain is above the mean."""
_EPOCH = 100
"""Steps between changes of coordinates."""
_CAUTIOUS_AFTER = 1500


class Solution(NamedTuple):
    """The best bounds found, and where."""

    weights: Blocks
    upper: Array
    lower: Array
    saddle: tuple[Blocks, Blocks]
    """The weights and the dual that gave `lower`."""
    rounding: Array
    steps: Array

    @property
    def gap(self) -> Array:
        return jnp.maximum(self.upper / self.lower - 1, 0) + self.rounding


class _Dual(NamedTuple):
    log: Blocks
    matrix: Blocks
    change: Blocks
    step: Array


class _State(NamedTuple):
    logits: Blocks
    velocity: Blocks
    dual: _Dual
    damping: Array
    best: Solution


def solve(
    model: Callable[[Blocks], Model], start: Blocks, tol: Array, max_steps: Array, fixed: bool = False
) -> Solution:
    """Minimise from `start`. `fixed` says that part of the information does not come from the weights."""
    blocks = blank(lambda w: model(w)(w).blocks, start)
    one = jnp.ones((), start[0].dtype)

    def fresh(best: Solution) -> _State:
        logits = tuple(_floored(jnp.log(w)) for w in best.weights)
        return _State(
            logits,
            jax.tree.map(jnp.zeros_like, start),
            _Dual(blocks, blocks, blocks, one),
            one,
            best,
        )

    def unfinished(state: _State) -> Array:
        best = state.best
        out_of_digits = (2 * best.rounding > tol) & (best.gap <= 2 * best.rounding)
        singular = (best.steps > 0) & jnp.isinf(best.upper)
        return ~((best.gap <= tol) | out_of_digits | singular) & (best.steps < max_steps)

    def epoch(state: _State) -> _State:
        before = state.best
        at = model(before.weights)
        leverage = at(before.weights).leverage()
        state = lax.while_loop(
            lambda s: unfinished(s) & (s.best.steps < before.steps + _EPOCH),
            lambda s: _step(at, leverage, s, fixed),
            state,
        )
        broken = ~jnp.isfinite(sum(leaf.sum() for leaf in (*state.logits, *state.dual.log)))
        restart = fresh(state.best)._replace(damping=jnp.maximum(state.damping / 2, 0.05))
        return where(broken, restart, state)

    nothing = Solution(start, one * jnp.inf, one * 0, (start, blocks), one * 0, jnp.int32(0))
    return lax.while_loop(unfinished, epoch, fresh(nothing)).best


def _step(at: Model, leverage: Blocks, state: _State, fixed: bool) -> _State:
    weights = tuple(map(jax.nn.softmax, state.logits))
    point = at(weights)
    upper = top_eigenvalue(point.blocks)
    # Looking ahead in step with the dual is usually fastest, but where that step collapses it leaves a slow
    # oscillation undamped. A long run therefore puts a floor under the look-ahead.
    floor = (state.best.steps >= _CAUTIOUS_AFTER).astype(upper.dtype)
    reach = _OPTIMISM[len(weights)] * jnp.maximum(state.dual.step, floor)
    dual = _ascend(state.dual, tuple(block / upper for block in point.blocks), reach)
    value, gains = inner(dual.matrix, point.blocks), point.gains(dual.matrix)
    lower = value
    for w, gain in zip(weights, gains, strict=True):
        # Information fixed in advance adds its share of `value` to the gain of every arm.
        lower /= (gain.max() + (value - w @ gain if fixed else 0)) / value

    def descend(w: Array, gain: Array, velocity: Array, leverage: Array) -> tuple[Array, Array]:
        ratio = jnp.maximum(gain / (w @ gain), 1e-3)
        slope = jnp.log(ratio)
        momentum = jnp.where(w @ (slope * velocity) < 0, 0, _MOMENTUM).astype(w.dtype)
        move = state.damping * _STEP * slope + momentum * velocity
        move -= w @ move
        moved = jnp.log(w) + move
        reentry = (
            state.damping * _REENTRY[len(weights)] * (jnp.minimum(ratio, 2) - 1) / jnp.maximum(leverage, 1)
        )
        logits = jnp.maximum(moved, jnp.log(jnp.maximum(reentry, jnp.exp(-_FLOOR))))
        return logits, jnp.where(logits > moved, 0, move)

    logits, velocity = zip(*map(descend, weights, gains, state.velocity, leverage), strict=True)
    best = state.best._replace(steps=state.best.steps + 1)
    best = where(upper < best.upper, best._replace(weights=weights, upper=upper), best)
    better = lower / (1 + point.rounding) > best.lower / (1 + best.rounding)
    found = best._replace(lower=lower, saddle=(weights, dual.matrix), rounding=point.rounding)
    return _State(logits, velocity, dual, state.damping, where(better, found, best))


def _floored(logits: Array) -> Array:
    return jnp.maximum(logits - logits.max(), -_FLOOR)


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
