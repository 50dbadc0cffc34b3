"""Uniform random play."""

from typing import ClassVar

from jax import Array

from lpa_jax import Offer, Policy, parts


class _Uniform(parts.Phase):
    block: ClassVar[int] = 4096

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return offer.draw(key)

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        return offer.draw(key, shape=rounds.shape)


@parts.algorithm(noise="any", delta="any")
def uniform(*, noise: float | None = None, delta: float = 0.05) -> Policy:
    """Pull arms uniformly at random: the floor that any policy should beat.

    `noise` and `delta` have no effect; they let it stand in for any other policy.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> bool(lpa.simulate(key, lpa.policies.uniform(), bandit, 5000).counts.min() > 700)
        True
    """
    return parts.phased(lambda key, arms, horizon: _Uniform(), changing_arms=True)
