"""LowLOC: a low-rank bandit by online-to-confidence-set conversion."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import Offer, Policy, parts
from lpa_jax.arms import ArmSet

_BLOCK = 256


@parts.algorithm(rate="positive")
def low_loc(
    rank: int = parts.TOLD,
    *,
    net_size: int = 2048,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    ridge: float | Array | None = None,
    norm_bound: float | Array = parts.TOLD,
    rate: float | Array | None = None,
    multiplier: float | Array = 1.0,
) -> Policy:
    """LowLOC: forecast each reward by exponential weights over a net, and be optimistic around the forecasts.

    It is from [Lu, Meisami and Tewari (2021)](https://arxiv.org/abs/2006.02948). **None of its constants
    could be checked against that paper.** The forecaster has the rate `η = 1/(2·(2R + σ·√(2·log(2T/δ)))²)`,
    and so the regret `B = log(N)/η` against the best of its N matrices. The confidence set is the ellipsoid
    of a ridge regression on the forecasts, with the squared radius
    `λS*² + σ² + 2B + 32σ²·log((√8 + √(1 + B/σ²))/δ)`. R bounds the mean rewards: it is S* times the
    largest norm of an arm.

    The paper's net has the mesh 1/T, and about `T^((d1 + d2 + 1)·r)` matrices. This one is drawn at random
    from those of rank r and norm at most S*. The policy can learn no more than the net can express, so it has
    no regret bound, and the default suits only about 3×3.

    Args:
        rank: r.
        net_size: N. Memory, and the time of a round, grow with `N·d1·d2`.
        noise: σ.
        delta: δ.
        ridge: λ, by default the largest squared norm of an arm.
        norm_bound: S*, a bound on the Frobenius norm of Θ*.
        rate: η, in place of the one above.
        multiplier: Scales the whole radius.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.low_loc(), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        what = f"A net of {net_size:,} matrices of shape {arms.shape[1]}×{arms.shape[2]}"
        parts.require_memory(what, 3 * net_size * arms.dimension, arms.dtype, "lower net_size")

        arm_norm = parts.Units.of(arms).arm_norm
        penalty, reward_bound = arm_norm**2 if ridge is None else ridge, norm_bound * arm_norm

        # The forecaster works in units of `scale`, in which its rate is 1/2.
        scale = 2 * reward_bound + noise * jnp.sqrt(2 * jnp.log(2 / delta * horizon))
        scale = scale if rate is None else lax.rsqrt(2 * jnp.asarray(rate, arms.dtype))
        regret, relative_noise = 2 * math.log(net_size), jnp.maximum(noise / scale, 1e-9)
        log = jnp.log((8**0.5 + jnp.sqrt(1 + regret / relative_noise**2)) / delta)
        square = penalty * (norm_bound / scale) ** 2 + 2 * regret + relative_noise**2 * (1 + 32 * log)

        return _LowLoc(
            regression=parts.Ridge.start(arms, penalty),
            radius=multiplier * scale * jnp.sqrt(square),
            arms=None if arms.changing else arms,
            net=norm_bound / scale * _net(key, arms, rank, net_size),
            scale=scale,
            log_weights=jnp.zeros(net_size, arms.dtype),
            forecasts=jnp.zeros(_BLOCK, arms.dtype),
            waiting=jnp.int32(0),
        )

    return parts.phased(start, changing_arms=True)


def _net(key: Array, arms: ArmSet, rank: int, size: int) -> Array:
    """Matrices of this rank in the unit ball, flattened, shape (d1·d2, size). They are Hermitian if Θ is."""
    (_, d1, d2), dtype = arms.shape, arms.take(jnp.int32(0)).dtype
    for_left, for_right, for_norm = jax.random.split(key, 3)
    left = jax.random.normal(for_left, (d1, rank, size), dtype)
    if jnp.iscomplexobj(left):
        right = left.conj() * jax.random.normal(for_right, (rank, size), arms.dtype)
    else:
        right = jax.random.normal(for_right, (d2, rank, size), dtype)
    matrices = jnp.sum(left[:, None] * right, axis=2).reshape(d1 * d2, size)
    norms = jax.random.uniform(for_norm, (size,), arms.dtype) ** (1 / (rank * (d1 + d2 - rank)))
    return matrices * norms / jnp.linalg.norm(matrices, axis=0)


class _LowLoc(parts.Phase):
    regression: parts.Ridge
    radius: Array
    arms: ArmSet | None
    net: Array
    scale: Array
    log_weights: Array
    """Minus half of each matrix's squared error so far, up to a constant."""
    forecasts: Array
    """The forecasts of the current block. The first `waiting` of them have been made."""
    waiting: Array
    block: ClassVar[int] = _BLOCK
    unroll: ClassVar[int] = 4

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        means, widths = self.regression.predict(offer)
        return offer.best(means + self.radius * widths)

    def react(self, pull: parts.Pulls) -> Self:
        arm = pull.matrix if self.arms is None else self.arms.take(pull.arm)
        assert arm is not None
        log_weights = self.log_weights - self.log_weights.max()
        predictions, weights = (arm.ravel().conj() @ self.net).real, jnp.exp(log_weights)
        forecast = self.scale * (weights @ predictions) / weights.sum()
        errors = predictions - pull.reward / self.scale
        return self.replace(
            regression=self.regression.update(pull.replace(reward=forecast)),
            log_weights=log_weights - errors * errors / 2,
            forecasts=self.forecasts.at[self.waiting].set(forecast),
            waiting=self.waiting + 1,
        )

    def absorb(self, pulls: parts.Pulls) -> Self:
        regression = self.regression.add(pulls.replace(reward=self.forecasts[: len(pulls.live)]))
        return self.replace(regression=regression, forecasts=0 * self.forecasts, waiting=jnp.int32(0))

    def epoch(self, played: Array) -> Array:
        return jnp.minimum(jnp.maximum(played, _BLOCK), self.regression.trusted)

    def refresh(self, played: Array) -> Self:
        return self.replace(regression=self.regression.solve())

    @property
    def estimate(self) -> Array:
        return self.regression.estimate

    @property
    def status(self) -> Array:
        return self.regression.status
