"""RAGE: Randomised Adaptive Gap Elimination."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Design, Policy, optimal_design, parts
from lpa_jax.arms import ArmSet, subspace


@parts.algorithm
def rage(
    *,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.05,
    reward_bound: float | Array = parts.TOLD,
    tol: float = 1e-2,
) -> Policy:
    """RAGE: find the best arm with probability 1 − δ, by measuring the differences between the survivors.

    It is from [Fiez, Jain, Jamieson and Ratliff (2019)](https://arxiv.org/abs/1906.08399). Stage l takes the
    XY design π over all arms, with the survivors as targets, and its value ρ. With `L = log(2·K²·l²/δ)` it
    pulls arm a `⌈2σ²·ρ·π(a)·L·4ˡ/R_max²⌉` times, and at least once. It drops an arm if some survivor leads it
    by more than `√(2L)` standard errors. The constants are those of the authors' code, and could not be
    checked against the paper. Rounding up stands in for their rounding procedure and its factor 1 + ε.

    When one arm is left, it stops: see `stopped`, `stopping_time` and `recommended` in the `Trace`. Distinct
    arms that tie for best never let it stop. It needs fixed arms, and makes no use of the rank.

    Args:
        noise: σ.
        delta: δ, the chance of a wrong answer.
        reward_bound: R_max, the size of the gaps that the first stage looks for. The guarantee holds for any
            value.
        tol: The gap to which each design is solved.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> trace = lpa.simulate(key, lpa.policies.rage(), bandit, 10**6)
        >>> int(trace.recommended), bool(trace.stopped), bool(trace.stopping_time < 10_000)
        (5, True, True)
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        return _Rage.start(arms, noise=noise, delta=delta, reward_bound=reward_bound, tol=tol)

    return parts.phased(start)


class _Rage(parts.Elimination):
    noise: float | Array
    delta: float | Array
    reward_bound: float | Array
    tol: float

    def solve_design(self) -> Design:
        # Shapes are fixed, so the survivors' mean stands in for each dropped arm. By convexity, a difference
        # from that mean never has the largest variance, and so the design is that of the survivors alone.
        alive = self.alive[:, None, None]
        targets = jnp.where(alive, self.features, self.features.mean(axis=0, where=alive))
        return optimal_design(subspace(self.features), "XY", self.tol, targets=targets)

    def allocate(self) -> Array:
        accuracy = self.reward_bound * 0.5 ** self.stage.astype(self.features.dtype)
        rounds = self.design.value * (self.radius / accuracy) ** 2
        return jnp.maximum(rounds * self.design.weights, 1)

    def beaten(self, means: Array, whitened: Array) -> Array:
        def is_beaten(arm: Array) -> Array:
            # With the arms on the last axis, this sum is three times as fast.
            widths = self.radius * jnp.linalg.norm(whitened.T - whitened[arm, :, None], axis=0)
            return jnp.any(self.alive & (means - means[arm] > widths))

        return self.for_each_arm(is_beaten, whitened)

    @property
    def radius(self) -> Array:
        """The radius `σ·√(2L)`.

        σ is at least a rounding error, so that stages between tied arms keep growing.
        """
        noise = jnp.maximum(self.noise, jnp.finfo(self.features.dtype).eps * self.reward_bound)
        return noise * jnp.sqrt(2 * jnp.log(2 * len(self.alive) ** 2.0 / self.delta * self.stage**2))
