"""Greedy play under a low-rank fit."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from lpa_jax import Offer, Policy, parts
from lpa_jax.arms import ArmSet


@parts.algorithm
def lowrank_greedy(
    rank: int = parts.TOLD,
    *,
    noise: float | Array = parts.TOLD,
    norm_bound: float | Array = parts.TOLD,
    exploration: float | Array | None = None,
    batch: int = 8,
    growth: float = 0.04,
    family: str = parts.TOLD,
    factored: bool | None = None,
) -> Policy:
    """Pull n₀ arms at random, and from then on the best arm under a rank-r fit of all the rewards so far.

    In each batch it pulls `argmax <A, Θ̂>`. If the arms change enough from round to round, that alone
    explores. On fixed arms it can stay on a wrong one for ever. The fit Θ̂ is that of
    `parts.Belief.isotropic`. By default n₀, the `exploration`, is d1·d2. The other arguments are those of
    `lowrank_thompson`. It is a baseline of this package, and comes from no paper.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.lowrank_greedy(exploration=600), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        belief = parts.Belief.start(
            arms,
            noise=noise,
            norm_bound=norm_bound,
            family=family,
            rank=rank,
            factored=factored,
            keep=horizon,
        )
        return _Greedy(
            belief=belief,
            estimate=arms.combine(jnp.zeros(len(arms), arms.dtype)),
            rank=rank,
            norm_bound=norm_bound,
            exploration=jnp.ceil(
                jnp.asarray(arms.dimension if exploration is None else exploration, arms.dtype)
            ),
            batch=batch,
            growth=growth,
        )

    return parts.phased(start, changing_arms=True, keeps_rounds=True)


class _Greedy(parts.Phase):
    belief: parts.Belief
    estimate: Array
    rank: int
    norm_bound: float | Array
    exploration: Array
    batch: float | Array
    growth: float | Array

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return self.choose_block(key, t, offer)

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        best = offer.best(offer.arms.values(self.estimate))
        return jnp.where(rounds < self.exploration, offer.draw(key, shape=rounds.shape), best)

    def absorb(self, pulls: parts.Pulls) -> Self:
        return self.replace(belief=self.belief.add(pulls))

    def epoch(self, played: Array) -> Array:
        wait = jnp.maximum(self.batch, self.growth * played)
        return jnp.where(played < self.exploration, self.exploration - played, wait)

    def refresh(self, played: Array) -> Self:
        belief = self.belief.update()
        return self.replace(belief=belief, estimate=self.norm_bound * belief.isotropic(self.rank)[1])

    @property
    def status(self) -> Array:
        return self.belief.status
