"""rO-UCB (Jang, Jun, Yun and Kang, 2021): optimism around a rank-r least-squares fit."""

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, replace
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.phases import Phase, Phased, factory
from lpa_jax.bandits.protocol import Policy
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.policies import optimism
from lpa_jax.policies.optimism import OPTIMISM, Optimist
from lpa_jax.policies.parts import absorb_into_tally, low_rank_fit, optional

_SOLVE_EVERY = 2048


@factory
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
        radius: By default `2σ·√((d1 + d2)·r·log(T·√(λr)·S*/δ)) + √λ·S*`.
        refit_until: Refit after every round up to this one.
        refit_every: After that, refit at this interval.
        sweeps: Alternating sweeps for each fit, from the ridge estimate. They stand in for the exact rank-r
            oracle that the algorithm assumes.
    """
    rank, noise, delta = check.whole("rank", rank), check.number("noise", noise), check.failure_rate(delta)
    ridge, radius = check.number("ridge", ridge, positive=True), optional("radius", radius, positive=False)
    bound, sweeps = check.number("norm_bound", norm_bound, positive=True), check.whole("sweeps", sweeps)
    until, every = check.whole("refit_until", refit_until, 0), check.whole("refit_every", refit_every)

    def start(arms: ArmSet, horizon: int) -> Optimist:
        _, d1, d2 = arms.shape
        log = jnp.maximum(jnp.log(horizon * (ridge * rank) ** 0.5 * bound / delta), 0)
        default = 2 * noise * jnp.sqrt((d1 + d2) * rank * log) + ridge**0.5 * bound
        return optimism.begin_isotropic(arms, ridge, 0.0, delta, default if radius is None else radius)

    def react(state: Optimist, arm: Array, reward: Array) -> Optimist:
        return replace(optimism.react(state, arm, reward), means=state.means)

    def refit(state: Optimist, played: Array) -> Optimist:
        state = lax.cond(
            played % _SOLVE_EVERY < every * (played > until) + 1, optimism.solve, lambda s: s, state
        )
        arms = state.arms
        start = unvec(state.inverse @ vec(arms.combine(state.tally.sums)), arms.shape)
        penalty = jnp.asarray(ridge, arms.dtype)
        return replace(
            state, means=arms.values(low_rank_fit(arms, state.tally, start, rank, penalty, sweeps))
        )

    def epoch(state: Optimist, played: Array) -> Array:
        return jnp.where(played < until, 1, every)

    phase = Phase(OPTIMISM.choose, react, absorb_into_tally, refit, epoch, block=min(every, 256))
    return Phased(start, (phase,), rank=rank).policy()
