"""rO-UCB (Jang, Jun, Yun and Kang, 2021): optimism around a rank-r least-squares fit."""

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import Scalar, largest_lane, only_if, record, replace
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.options import Options, positive
from lpa_jax.bandits.phases import NEVER, Phase, Phased
from lpa_jax.bandits.protocol import Policy
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.policies import optimism
from lpa_jax.policies.optimism import OPTIMISM, Confidence, Optimist
from lpa_jax.policies.parts import absorb_into_tally
from lpa_jax.policies.ridge import low_rank_fit

_SOLVE_EVERY = 2048


@record
class _Ranked:
    """OFUL's state, with the means of the rank-r fit in place of its own."""

    optimist: Optimist
    balanced: Balance
    options: Options
    solved_at: Array
    refit_at: Array

    @property
    def arms(self) -> ArmSet:
        return self.optimist.arms

    @property
    def converged(self) -> Array:
        return self.optimist.converged


def _start(key: Array, arms: ArmSet, horizon: Array, options: Options) -> _Ranked:
    (_, d1, d2), rank, ridge, bound = arms.shape, options.rank, options.ridge, options.norm_bound
    log = jnp.maximum(jnp.log(horizon * (ridge * rank) ** 0.5 * bound / options.delta), 0)
    published = 2 * options.noise * jnp.sqrt((d1 + d2) * rank * log) + ridge**0.5 * bound
    fixed = Confidence(0 * ridge, options.delta, published if options.radius is None else options.radius)
    balanced = balance(arms)
    zero = jnp.int32(0)
    return _Ranked(
        optimism.begin_isotropic(balanced, ridge, fixed), balanced, options, zero, _next_refit(options, zero)
    )


def _choose(key: Array, state: _Ranked, rounds: Array, available: Array | None) -> Array:
    return OPTIMISM.choose(key, state.optimist, rounds, available)


def _react(state: _Ranked, arm: Array, reward: Array) -> _Ranked:
    narrowed = optimism.react(state.optimist, arm, reward)
    return replace(state, optimist=replace(narrowed, means=state.optimist.means))


def _absorb(state: _Ranked, arms: Array, rewards: Array, live: Array) -> _Ranked:
    return replace(state, optimist=absorb_into_tally(state.optimist, arms, rewards, live))


def _next_refit(options: Options, played: Array) -> Array:
    wait = jnp.where(played < options.refit_until, 1, jnp.nan_to_num(options.refit_every, nan=NEVER))
    return played + jnp.minimum(wait, NEVER).astype(jnp.int32)


def _epoch(state: _Ranked, played: Array) -> Array:
    return jnp.minimum(state.refit_at - played, -largest_lane(-state.optimist.trusted))


def _refresh(state: _Ranked, played: Array) -> _Ranked:
    before, due = state.optimist, played >= state.refit_at
    refit_at = jnp.where(due, _next_refit(state.options, played), state.refit_at)
    stale = refit_at - state.solved_at > jnp.minimum(before.trusted, _SOLVE_EVERY)
    solved = only_if(stale, lambda: optimism.solve(before), before)
    means, sound = only_if(due, lambda: _refit(state, solved), (before.means, jnp.bool_(True)))
    optimist = replace(solved, means=means, converged=solved.converged & sound)
    return replace(
        state, optimist=optimist, solved_at=jnp.where(stale, played, state.solved_at), refit_at=refit_at
    )


def _refit(state: _Ranked, optimist: Optimist) -> tuple[Array, Array]:
    """The means under the rank-r fit and true, or if that fails, under the ridge estimate and false."""
    arms, tally, options = optimist.arms, optimist.tally, state.options
    start = unvec((vec(arms.combine(tally.sums)) @ optimist.inverse)[: arms.dimension], arms.shape)
    sweeps = jnp.nan_to_num(options.sweeps).astype(jnp.int32)
    fitted = low_rank_fit(state.balanced, tally, start, options.rank, options.ridge**0.5, sweeps)
    sound = jnp.isfinite(fitted).all()
    return arms.values(jnp.where(sound, fitted, start)), sound


def _assess(state: _Ranked) -> tuple[Array, Array]:
    means = _refit(state, state.optimist)[0]
    return means, state.options.noise * jnp.sqrt(state.optimist.squared_widths)


_RO_UCB = Phased(
    "ro_ucb",
    _start,
    (Phase(_choose, _react, _absorb, _refresh, _epoch, block=100, assess=_assess, unroll=4),),
)


def ro_ucb(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.2,
    ridge: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    radius: Scalar | None = None,
    refit_until: int = 1000,
    refit_every: int = 100,
    sweeps: int = 2,
) -> Policy:
    """rO-UCB: OFUL's widths and a fixed radius, around a rank-r fit.

    Args:
        rank: r.
        noise: σ.
        delta: δ.
        ridge: λ.
        norm_bound: S*.
        radius: By default `2σ·√((d1 + d2)·r·log(T·√(λr)·S*/δ)) + √λ·S*`. As published, S* inside the
            logarithm is in units of its own; pass `radius` for play that does not depend on the rewards'
            unit.
        refit_until: Refit after every round up to this one.
        refit_every: After that, refit at this interval.
        sweeps: Alternating sweeps for each fit, from the ridge estimate. They stand in for the exact rank-r
            oracle that the algorithm assumes.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.ro_ucb(), bandit, 5000).counts.argmax())
        5
    """
    return _RO_UCB.policy(locals(), ridge=positive)
