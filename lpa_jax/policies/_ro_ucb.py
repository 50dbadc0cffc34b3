"""rO-UCB: upper confidence bounds around a rank-r least-squares oracle."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lpa_jax import Offer, Policy, Status, parts
from lpa_jax.arms import ArmSet

_SOLVE_EVERY = 2048


@parts.algorithm
def ro_ucb(
    rank: int = parts.TOLD,
    *,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    ridge: float | Array | None = None,
    norm_bound: float | Array = parts.TOLD,
    radius: float | Array | None = None,
    multiplier: float | Array = 1.0,
    refit_until: int = 1000,
    refit_every: int = 100,
    sweeps: int = 2,
    reward_unit: float | Array | None = None,
) -> Policy:
    """rO-UCB: OFUL's widths and a fixed radius, around a rank-r fit.

    It is from [Jang, Jun, Yun and Kang (2021)](https://proceedings.mlr.press/v139/jang21a.html), and needs
    fixed arms.

        Θ̂ = argmin over rank r of Σ_i (y_i − <A_i, Θ>)² + λ·‖Θ‖²
        pull argmax <A, Θ̂> + radius·√(aᵀV⁻¹a),   V = λI + Σ aaᵀ

    Args:
        rank: r.
        noise: σ.
        delta: δ.
        ridge: λ, as in `oful`.
        norm_bound: S*.
        radius: By default `2σ·√((d1 + d2)·r·log(T·√(λr)·S*/(U·δ))) + √λ·S*`.
        multiplier: Scales the whole radius.
        refit_until: Refit after every round up to this one.
        refit_every: After that, refit at this interval.
        sweeps: Alternating sweeps for each fit, from the ridge estimate. They stand in for the exact rank-r
            oracle that the algorithm assumes.
        reward_unit: U, as in `lpa_estr`.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.ro_ucb(), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        (k, d1, d2), zero = arms.shape, jnp.int32(0)
        units = parts.Units.of(arms, noise, norm_bound, rank, reward_unit)
        penalty = units.arm**2 if ridge is None else ridge
        log = jnp.maximum(jnp.log(horizon * (penalty * rank) ** 0.5 * (norm_bound / units.reward) / delta), 0)
        published = 2 * noise * jnp.sqrt((d1 + d2) * rank * log) + penalty**0.5 * norm_bound
        schedule = _Schedule(refit_until, refit_every)
        return _RoUcb(
            regression=parts.Ridge.start(arms, penalty),
            estimate=arms.combine(jnp.zeros(k, arms.dtype)),
            means=jnp.zeros(k, arms.dtype),
            radius=multiplier * (published if radius is None else radius),
            noise=noise,
            rank=rank,
            ridge=penalty,
            sweeps=sweeps,
            schedule=schedule,
            solved_at=zero,
            refit_at=schedule.after(zero),
        )

    return parts.phased(start)


class _Schedule(NamedTuple):
    until: float | Array
    every: float | Array

    def after(self, played: Array) -> Array:
        """The round of the next refit."""
        wait = jnp.where(played < self.until, 1, jnp.fmin(self.every, 2**30))
        return played + wait.astype(jnp.int32)


class _RoUcb(parts.Phase):
    regression: parts.Ridge
    estimate: Array
    means: Array
    radius: float | Array
    noise: float | Array
    rank: int
    ridge: float | Array
    sweeps: float | Array
    schedule: _Schedule
    solved_at: Array
    refit_at: Array
    block: ClassVar[int] = 100
    unroll: ClassVar[int] = 4

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return offer.best(self.means + self.radius * self.regression.predict(offer)[1])

    def react(self, pull: parts.Pulls) -> Self:
        return self.replace(regression=self.regression.update(pull))

    def absorb(self, pulls: parts.Pulls) -> Self:
        return self.replace(regression=self.regression.add(pulls))

    def epoch(self, played: Array) -> Array:
        return jnp.minimum(self.refit_at - played, self.regression.trusted)

    def refresh(self, played: Array) -> Self:
        due = played >= self.refit_at
        refit_at = jnp.where(due, self.schedule.after(played), self.refit_at)
        # Solve afresh only if the rank-one updates would drift too far before the next refit.
        stale = refit_at - self.solved_at > jnp.minimum(self.regression.trusted, _SOLVE_EVERY)
        solved = self.replace(
            regression=parts.only_if(stale, self.regression.solve, self.regression),
            solved_at=jnp.where(stale, played, self.solved_at),
            refit_at=refit_at,
        )
        return parts.only_if(due, solved.refitted, solved)

    def refitted(self) -> Self:
        """Refit rank r. If that fails, fall back on the ridge estimate."""
        regression = self.regression
        matrix, means = regression.low_rank_fit(self.rank, self.ridge, self.sweeps)
        is_finite = jnp.isfinite(means).all()
        return self.replace(
            regression=regression.replace(
                status=jnp.maximum(regression.status, Status.UNRESOLVED.unless(is_finite))
            ),
            estimate=jnp.where(is_finite, matrix, regression.estimate),
            means=jnp.where(is_finite, means, regression.predict()[0]),
        )

    @property
    def status(self) -> Array:
        return self.regression.status
