"""Newton's method on a working set of the arms, with the certificate computed over all of them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import only_if
from lpa_jax.arms.sets import ArmSet
from lpa_jax.design import newton
from lpa_jax.design.certificate import Iterate, certify, with_smaller_gap, without_bounds
from lpa_jax.design.models.diagonal import Diagonal
from lpa_jax.design.models.point import Blocks, Information, Model

_MIN_SIZE = 256
"""The smallest working set. With fewer arms than this, all of them are in it."""
_MARGIN = 1.2
_PATIENCE = 3
"""Rounds without a clearly better gap after which the working set is given up."""


def size_for(arms: ArmSet) -> int:
    """The size of the working set: the support of an optimum, with a margin for arms that are being tried.

    By Carathéodory's theorem, an optimum needs at most D + 1 arms, where D is the dimension of the span of
    the `a aᵀ`. On bilinear arms the support is usually below `1/(1/K + 1/D)`. If it is larger, mirror descent
    takes over.
    """
    k, d1, d2 = arms.shape
    if arms._is_table:
        return k
    used: float = math.comb(d1 * d2 + 1, 2)
    if arms.features is not None:
        used = 1 / (1 / k + 1 / (math.comb(d1 + 1, 2) * math.comb(d2 + 1, 2)))
    size = max(_MIN_SIZE, int(_MARGIN * used))
    return k if size > 0.75 * k else size


def takes_all(arm_sets: Iterable[ArmSet]) -> bool:
    return all(size_for(arms) == len(arms) for arms in arm_sets)


class _Rounds(NamedTuple):
    weights: Blocks
    dual: Blocks
    best: Iterate
    least_gap: Array
    """The least gap that a working set has given. The first few are often worse than the start."""
    steps: Array
    stalled_rounds: Array


def run(
    model: Model,
    start: Iterate,
    warm_up_steps: Array | int,
    tol: Array,
    max_steps: Array,
    step_fraction: Array,
) -> tuple[Iterate, Array]:
    """As `newton.run`, in rounds that each price every arm and then solve on a working set.

    `warm_up_steps` applies only if all arms are in the set. Otherwise mirror descent has already warmed up.
    """
    if takes_all(each.arms for each in model.simplices):
        return newton.run(model, start, warm_up_steps, tol, max_steps, step_fraction)
    duplicates = tuple(map(_is_duplicate, model.simplices))

    def unfinished(state: _Rounds) -> Array:
        return ~state.best.reached(tol) & (state.stalled_rounds < _PATIENCE) & (state.steps < max_steps)

    def one_round(state: _Rounds) -> _Rounds:
        running, point = unfinished(state), model.at(state.weights)
        latest, gains = certify(model, point, state.weights, state.dual, newton.upper_bound(model, point))
        stalled_rounds = jnp.where(latest.gap < 0.9 * state.least_gap, 0, state.stalled_rounds + 1)
        least_gap = jnp.where(state.steps > 0, jnp.fmin(latest.gap, state.least_gap), jnp.inf)
        state = _Rounds(
            state.weights,
            state.dual,
            with_smaller_gap(state.best, latest),
            least_gap,
            state.steps + 1,
            stalled_rounds,
        )

        # Under `vmap`, a lane that has finished goes through the solve too. It gets no steps, so that the
        # others do not wait for it.
        due = running & unfinished(state)

        def solved() -> _Rounds:
            index = _choose(model, latest.weights, gains, duplicates, state.steps)
            weights, dual, steps = _solve_on(
                model, index, latest, state.best, tol, due * (max_steps - state.steps - 1), step_fraction
            )
            return state._replace(weights=weights, dual=dual, steps=state.steps + steps)

        return only_if(due, solved, state)

    zero, nothing = jnp.int32(0), without_bounds(start.weights, start.dual)
    end = lax.while_loop(
        unfinished, one_round, _Rounds(start.weights, start.dual, nothing, nothing.gap, zero, zero)
    )
    return end.best, end.steps


def _choose(model: Model, weights: Blocks, gains: Blocks, duplicates: Blocks, turn: Array | int) -> Blocks:
    """On each simplex, the arms in use and those that would gain most."""
    sizes = (size_for(each.arms) for each in model.simplices)
    return tuple(_chosen(*each, turn) for each in zip(sizes, weights, gains, duplicates, strict=True))


def _chosen(size: int, weights: Array, gains: Array, duplicates: Array, turn: Array | int) -> Array:
    """Choose one simplex's working set. Jitter keeps the near copies in a fine grid from filling it."""
    if size == len(weights):
        return jnp.arange(size)

    def top(scores: Array, count: int) -> Array:
        return lax.top_k(jnp.where(duplicates, -jnp.inf, scores).astype(jnp.float32), count)[1]

    scattered = (jnp.arange(len(weights), dtype=jnp.uint32) + jnp.uint32(turn)) * jnp.uint32(40503) % 2**16
    jitter, excess = (scattered.astype(weights.dtype) + 1) / 2**16, gains - weights @ gains
    relative_excess = excess / excess.max() * (1 + jitter)
    priority = jnp.maximum(weights * size / jnp.sqrt(jitter), 0.005 * relative_excess)
    return top(priority.at[top(relative_excess, size // 4)].set(jnp.inf), size)


def heaviest(arms: ArmSet, weights: Array) -> Array:
    """The working set of a solved problem."""
    size = size_for(arms)
    return jnp.arange(size) if size == len(arms) else lax.top_k(weights.astype(jnp.float32), size)[1]


def holding(model: Model, index: Blocks, held: Blocks, free: Array | float = 1.0) -> Model:
    """The model on the arms at `index`, with the weights `held` fixed and the share `free` left to spend."""
    if isinstance(model, Diagonal):  # The working set of entry arms is every arm, in order.
        return model
    parts = zip(model.simplices, index, held, strict=True)
    return model.with_simplices(tuple(information.restricted(i, w, free) for information, i, w in parts))


def _solve_on(
    model: Model,
    index: Blocks,
    latest: Iterate,
    best: Iterate,
    tol: Array,
    max_steps: Array,
    step_fraction: Array,
) -> tuple[Blocks, Blocks, Array]:
    """Solve on the arms at `index`. Returns the weights of all arms, the dual, and the number of steps.

    A small share stays on the best design so far, so that Q is invertible even if those arms do not span.
    """
    share = jnp.clip(tol / latest.gap / 8, 1e3 * jnp.finfo(tol.dtype).eps, 0.01)
    held, goal = (
        tuple(share * w for w in best.weights),
        jnp.maximum(tol / 2, jnp.minimum(latest.gap, best.gap) * 1e-2),
    )
    start = latest._replace(weights=tuple(w[i] for w, i in zip(latest.weights, index, strict=True)))
    found, steps = newton.run(
        holding(model, index, held, 1 - share), start, 0, goal, max_steps, step_fraction
    )
    parts = zip(held, index, found.weights, strict=True)
    return tuple(rest.at[i].add((1 - share) * w / w.sum()) for rest, i, w in parts), found.dual, steps


def _is_duplicate(information: Information) -> Array:
    """Whether an earlier arm gives the same information. Copies would crowd the rest out of a working set."""
    arms, rng = information.arms, np.random.default_rng(0)
    probes = jnp.asarray(rng.normal(size=(2, *arms.shape[1:])), arms.dtype)
    fingerprints = jax.vmap(arms.values)(probes) ** 2 * information.efficiencies
    number, slots = jnp.arange(len(arms)), 4 * len(arms) + 1
    slot = lax.bitcast_convert_type(fingerprints[0].astype(jnp.float32), jnp.int32) % slots
    first = jax.ops.segment_min(number, slot, slots)[slot]
    return (first < number) & jnp.all(fingerprints[:, first] == fingerprints, axis=0)
