"""First phases: explore without feedback, and end with an estimate. None keeps its samples."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import record, replace
from lpa_jax.arms.balance import balance
from lpa_jax.arms.sets import ArmSet, PairArms
from lpa_jax.arms.weights import ProductWeights, Weights, draw, flat, normalised
from lpa_jax.arms.whitening import span_error
from lpa_jax.bandits.options import Options
from lpa_jax.bandits.phases import Phase
from lpa_jax.design.inverse import Inverse, invert
from lpa_jax.design.optimal import Design, optimal_design, prefers_product
from lpa_jax.estimators.catoni import Residuals, catoni_sum
from lpa_jax.estimators.estimate import truncate
from lpa_jax.estimators.lowpopart import catoni_scale
from lpa_jax.estimators.nuclear import solve_nuclear
from lpa_jax.estimators.tangent import Tallied
from lpa_jax.linalg.kernels import invert_small
from lpa_jax.linalg.spectral import top_eigenvalue
from lpa_jax.policies.parts import Tally, absorb_into_tally, empty_tally
from lpa_jax.policies.ridge import low_rank_fit

BLOCK = 4096
_ENOUGH = 0.05
"""Pulls that do not follow the design end the exploration only if they are worth this share of it."""


@record
class Exploring:
    """The state of a first phase."""

    arms: ArmSet
    options: Options
    horizon: Array
    length: Array
    """n₀. Once the phase is `over`, the rounds that it took."""
    over: Array
    weights: Weights
    geometry: Array
    """What n₀ and the second phase depend on: B_min, C_min, or the conditioning of the bases."""
    tally: Tally
    estimate: Array
    converged: Array
    prolonged: Array | None
    """`None` while the pulls follow `weights`. After that, whether the phase has been made longer."""
    extra: Any

    @property
    def reward_bound(self) -> Array:
        return self.options.reward_bound if hasattr(self.options, "reward_bound") else self.options.norm_bound

    def verify(self) -> None:
        if check.failed(self.geometry):
            raise span_error(self.arms)

    def left_design(self) -> "Exploring":
        return self if self.prolonged is not None else replace(self, prolonged=jnp.bool_(False))


Length = Callable[[ArmSet, Array, Design, Options], Array]
"""A policy's default n₀, from the arms, the horizon, the design and its options."""


def begin(rule: Length, arms: ArmSet, horizon: Array, design: Design, options: Options) -> Exploring:
    length = rule(arms, horizon, design, options) if options.exploration is None else options.exploration
    return Exploring(
        arms=arms,
        options=options,
        horizon=horizon,
        length=jnp.minimum(jnp.clip(jnp.ceil(jnp.nan_to_num(length)), 1, 2**30).astype(jnp.int32), horizon),
        over=jnp.bool_(False),
        weights=design.weights,
        geometry=design.value,
        tally=empty_tally(arms),
        estimate=jnp.zeros(arms.shape[1:], arms.dtype) * design.value,  # NaN if the design failed
        converged=design.converged,
        prolonged=None,
        extra=None,
    )


def ended(state: Exploring, played: Array) -> Exploring:
    """Close the phase if its length is reached. A log that says too little earns n₀ more rounds, once."""
    over = played >= state.length
    if state.prolonged is None:
        return replace(state, over=over, length=jnp.maximum(state.length, played))
    again = over & ~state.prolonged & ~(_worth(state) >= _ENOUGH * state.length)
    length = jnp.where(again, played + state.length, jnp.maximum(state.length, played))
    return replace(state, over=over & ~again, length=length, prolonged=state.prolonged | again)


def _worth(state: Exploring) -> Array:
    """How many draws from the design would be as informative as the pulls so far; NaN if they do not span."""
    arms, counts = state.arms, state.tally.counts
    pulled: Weights = counts
    if prefers_product(arms):
        assert isinstance(arms, PairArms)
        pulled = ProductWeights(counts.reshape(arms.grid).sum(axis=1), counts.reshape(arms.grid).sum(axis=0))
    planned, actual = (
        top_eigenvalue(invert(arms, normalised(weights)).traces(arms.shape))
        for weights in (state.weights, pulled)
    )
    return counts.sum() * planned / actual


def _draw(key: Array, state: Exploring, rounds: Array, available: Array | None) -> Array:
    weights = state.weights
    if available is not None:  # if no arm of the design is available, the floor spreads the draw evenly
        weights = jnp.where(available, flat(weights) + 1e-20, 0)
    arms = draw(key, weights, rounds.size).reshape(rounds.shape)
    return jnp.where(jnp.isnan(state.geometry), len(state.arms), arms)


def whole_phase(state: Exploring, played: Array) -> Array:
    return state.length - played


def _with_nuclear_estimate(state: Exploring) -> Exploring:
    arms, tally, penalty = state.arms, state.tally, getattr(state.options, "penalty", None)
    if penalty is None:
        n, noise = jnp.maximum(tally.counts.sum(), 1), state.options.noise
        penalty = theory.nuclear_penalty(n, *arms.shape[1:], noise=noise, reward_bound=state.reward_bound)
    found = solve_nuclear(Tallied(arms, tally.counts, tally.sums), penalty)
    return replace(state, estimate=found.matrix, converged=state.converged & found.converged)


def with_fitted_estimate(state: Exploring) -> Exploring:
    """Rank-r least squares from the nuclear norm's estimate. It is right however the arms were chosen."""
    state, balanced, bound = _with_nuclear_estimate(state), balance(state.arms), state.reward_bound
    rows, columns = map(invert_small, (balanced.rows.basis, balanced.columns.basis))
    ridge_root = jnp.maximum(state.options.noise / bound, 1e-3)
    fitted = low_rank_fit(
        balanced, state.tally, rows @ state.estimate @ columns.T, state.options.rank, ridge_root, 20
    )
    return replace(state, estimate=balanced.restore(fitted), converged=state.converged & balanced.resolved)


def _start_nuclear(
    rule: Length, key: Array, arms: ArmSet, horizon: Array, options: Options, design: Design | None = None
) -> Exploring:
    return begin(rule, arms, horizon, design or optimal_design(arms, "E", options.tol), options)


def _refresh_nuclear(state: Exploring, played: Array) -> Exploring:
    return ended(_with_nuclear_estimate(state), played)


class _Catoni(NamedTuple):
    """LowPopArt's running sum for one stage."""

    inverse: Inverse
    scale: Array
    total: Array
    seen: Array


def _is_warm(options: Options) -> bool:
    return options.printed if options.warm is None else options.warm


def _stage(state: Exploring, played: Array) -> Array:
    return jnp.where(_is_warm(state.options) & (played == 0), (state.length + 1) // 2, state.length - played)


def _with_empty_sum(state: Exploring, inverse: Inverse, played: Array, pilot_error: Array) -> Exploring:
    n, d, options = jnp.maximum(_stage(state, played), 1), max(state.arms.shape[1:]), state.options
    delta = options.delta / (1 + _is_warm(options))
    scale = catoni_scale(state.geometry, n, d, options.noise + pilot_error, delta)
    return replace(state, extra=_Catoni(inverse, scale, jnp.zeros_like(state.estimate), jnp.int32(0)))


def _start_lowpopart(
    rule: Length, key: Array, arms: ArmSet, horizon: Array, options: Options, design: Design | None = None
) -> Exploring:
    design = design or optimal_design(arms, "B", options.tol)
    state = begin(rule, arms, horizon, design, options)
    return _with_empty_sum(state, invert(arms, design.weights), jnp.int32(0), state.reward_bound)


def _absorb_lowpopart(state: Exploring, arms: Array, rewards: Array, live: Array) -> Exploring:
    sums: _Catoni = state.extra
    errors = Residuals(arms, rewards, state.arms.values(state.estimate), sums.scale, (0, live.sum()))
    total = sums.total + catoni_sum(state.arms, sums.inverse, errors)
    state = replace(state, extra=sums._replace(total=total, seen=sums.seen + live.sum(dtype=jnp.int32)))
    return absorb_into_tally(state, arms, rewards, live)


def _refresh_lowpopart(state: Exploring, played: Array) -> Exploring:
    sums: _Catoni = state.extra
    seen, noise = sums.seen.astype(sums.scale.dtype), state.options.noise
    if state.prolonged is None:
        state = replace(state, estimate=state.estimate + sums.total / (seen * sums.scale))
    else:
        state = with_fitted_estimate(state)
    state = ended(replace(state, estimate=truncate(state.estimate, 0.0, state.options.rank).matrix), played)
    # Algorithm 2 takes σ as the pilot's error. With little noise that is too small, or zero.
    pilot_error = jnp.maximum(noise, (noise + state.reward_bound) * jnp.sqrt(state.geometry / seen))
    return _with_empty_sum(state, sums.inverse, played, pilot_error)


class Explorer(NamedTuple):
    """A first phase. `start` takes the rule for n₀ before the usual arguments."""

    start: Callable[..., Exploring]
    phase: Phase

    def lasting(self, rule: Length) -> Callable[..., Exploring]:
        return functools.partial(self.start, rule)


NUCLEAR = Explorer(
    _start_nuclear, Phase(_draw, None, absorb_into_tally, _refresh_nuclear, whole_phase, BLOCK)
)
"""Sample from the E-optimal design, then solve nuclear-norm least squares."""
LOWPOPART = Explorer(
    _start_lowpopart, Phase(_draw, None, _absorb_lowpopart, _refresh_lowpopart, _stage, BLOCK)
)
"""Sample from the B-optimal design, summing LowPopArt's terms as they come. Keeps `rank` directions."""
