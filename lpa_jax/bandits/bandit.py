"""The low-rank bandit, on fixed and on changing arms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import as_pytree
from lpa_jax.arms.changing import as_round
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.subspaces import as_matrix
from lpa_jax.bandits.environment import Environment
from lpa_jax.bandits.offer import Offer
from lpa_jax.estimators.discrete import USE_EXPECTED, refusing_derivatives
from lpa_jax.families import Family, as_family, refuse_noise, unit_noise


class LowRankRewards(Environment):
    """What both bandits share: rewards from a fixed Θ*, and perhaps a mask for each round."""

    theta: Array
    noise: Array
    distribution: Partial
    family: Family
    available: Partial | None

    def _set_checked_fields(
        self,
        arms: ArmSet,
        theta: ArrayLike,
        noise: ArrayLike,
        *,
        distribution: Any,
        family: str,
        available: Any,
    ) -> None:
        family = as_family(family)
        refuse_noise(family, noise, distribution)
        # A concrete Θ* stays so inside a traced trial, where a policy may have to be told its rank.
        with jax.ensure_compile_time_eval():
            theta = as_matrix("theta", theta, arms, _host.check_variation)
            dtype = jnp.result_type(arms.dtype, theta.real.dtype)
            theta = theta.astype(jnp.result_type(theta, dtype))
        noise = (
            check.nonnegative("noise", noise, len(arms)) if np.ndim(noise) else check.number("noise", noise)
        )
        if available is not None and not callable(available):
            raise ValueError(
                "available must be a function of (key, t) that gives round t's mask of the arms."
            )
        vars(self).update(
            theta=theta,
            noise=jnp.asarray(noise, dtype),
            distribution=as_pytree(distribution),
            family=family,
            available=None if available is None else as_pytree(available),
        )

    def offer(self, key: Array, state: Any, t: Array) -> Offer:
        return Offer(available=None if self.available is None else self.available(key, t))

    def means(self, state: Any, arms: ArmSet) -> Array:
        return self.family.mean(self._values(arms))

    def reward(self, key: Array, state: Any, arm: Array, mean: Array) -> Array:
        if self.family.discrete:
            refusal = f"A {self.family} reward is discrete, so it has no derivative in mean. {USE_EXPECTED}"
            mean = refusing_derivatives(mean, refusal)
        return self._from_draws(self._noise_draws(key, ()), arm, mean)

    def _draws(self, key: Array, rounds: int) -> Array:
        return super()._draws(key, rounds) if self._overrides("reward") else self._noise_draws(key, (rounds,))

    def _respond(self, draw: Array, state: Any, arm: Array, mean: Array) -> Array:
        if self._overrides("reward"):
            return super()._respond(draw, state, arm, mean)
        return self._from_draws(draw, arm, mean)

    @property
    def _follows_theta(self) -> bool:
        return not self._overrides("means", "reward")

    @property
    def _offers_all_arms(self) -> bool:
        return self.available is None and not self._overrides("offer")

    def _overrides(self, *methods: str) -> bool:
        """Whether a subclass has its own version of any of these."""
        return any(getattr(type(self), name) is not getattr(LowRankRewards, name) for name in methods)

    def _values(self, arms: ArmSet) -> Array:
        return arms.values(self.theta)

    def _noise_draws(self, key: Array, shape: tuple[int, ...]) -> Array:
        if self.family.noise_known:
            return self.family.draws(key, shape, self.noise.dtype)
        noise = unit_noise(self.distribution, key, shape, self.noise.dtype)
        return noise if self.noise.ndim else self.noise * noise

    def _from_draws(self, draws: Array, arm: Array, mean: Array) -> Array:
        if self.family.noise_known:
            return self.family.respond(draws, mean)
        return mean + (self.noise.at[arm].get(mode="clip") * draws if self.noise.ndim else draws)


class Bandit(LowRankRewards):
    """The `Environment` in which pulling arm A gives `<A, theta>` plus noise.

    Args:
        arms: The arm set.
        theta: The true matrix Θ*, shape (d1, d2). Policies never see it. If the arms have a subspace, it
            must lie there.
        noise: σ, the scale of the noise: one number, or one for each arm.
        distribution: Draws unit noise as `distribution(key, shape, dtype)`.
        family: As in `Samples`. Regret is on the scale of the mean. Only "gaussian" takes `noise` and
            `distribution`.
        available: `available(key, t)` gives the (K,) mask of the arms that round t allows. It must allow one.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> round(float(bandit.arms.values(bandit.theta).max()), 1)
        1.0
    """

    arms: ArmSet

    def __init__(
        self,
        arms: Arms,
        theta: ArrayLike,
        noise: ArrayLike = 1.0,
        *,
        distribution: Callable[..., Array] = jax.random.normal,
        family: str = "gaussian",
        available: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        arms = as_arms(arms)
        self._set_checked_fields(
            arms, theta, noise, distribution=distribution, family=family, available=available
        )
        vars(self).update(arms=arms.astype(self.noise.dtype))


class ContextualBandit(LowRankRewards):
    """A `Bandit` with new arms in every round.

    `draw(key, t)` gives round t's arms, always of one shape: an arm set, or a (K, d1, d2) array. It is
    traced, and t counts from zero. An arm's number, and so its `noise`, is its place in the round. The other
    arguments are those of `Bandit`.

    Examples:
        >>> draw = lambda key, t: lpa.arms.frobenius_sphere(key, 5, 2, 3)
        >>> bandit = lpa.ContextualBandit(draw, np.outer([0.2, 0.5], [1, 0, 2]), noise=0.1)
        >>> trace = lpa.simulate(key, lpa.policies.oful(noise=0.1), bandit, 2000)
        >>> round(float(trace.estimate[1, 2]), 1)
        1.0
    """

    draw: Partial

    def __init__(
        self,
        draw: Callable[[Array, Array], Arms],
        theta: ArrayLike,
        noise: ArrayLike = 1.0,
        *,
        distribution: Callable[..., Array] = jax.random.normal,
        family: str = "gaussian",
        available: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        if not callable(draw):
            raise ValueError("draw must be a function of (key, t); for fixed arms, use lpa.Bandit.")
        shapes = jax.eval_shape(lambda: as_round(draw(jax.random.key(0), jnp.int32(0))))
        self._set_checked_fields(
            shapes, theta, noise, distribution=distribution, family=family, available=available
        )
        vars(self).update(draw=as_pytree(draw))

    def offer(self, key: Array, state: Any, t: Array) -> Offer:
        for_arms, for_mask = (key, key) if self.available is None else jax.random.split(key)
        arms = as_arms(self.draw(for_arms, t)).astype(self.theta.dtype)
        return super().offer(for_mask, state, t).replace(arms=arms)

    def _values(self, arms: ArmSet) -> Array:
        return arms._values_of_each(self.theta[..., None])[:, 0]
