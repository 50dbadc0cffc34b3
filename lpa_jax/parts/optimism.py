"""The optimistic linear bandit. OFUL and LowOFUL are this one phase with different priors."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import Scalar
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Phase, Pulls
from lpa_jax.parts.ridge import Ridge


class Optimism(Phase):
    """The phase that pulls the arm with the highest `<A, Θ̂> + radius·√(aᵀV⁻¹a)`.

    The radius is `multiplier·(noise·√(log(det V / det Λ) + 2·log(1/delta)) + offset)`.

    Examples:
        >>> arms = lpa.arms.entries(1, 2)
        >>> phase = lpa.parts.Optimism(lpa.parts.Ridge.start(arms), noise=1.0, delta=0.1, offset=1.0)
        >>> int(phase.react(lpa.parts.Pulls(0, -5.0, True)).choose(key, 1, lpa.Offer(arms)))
        1
    """

    ridge: Ridge
    noise: Scalar
    delta: Scalar
    offset: Scalar
    multiplier: Scalar = 1.0
    unroll: ClassVar[int] = 4

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        means, widths = self.ridge.predict(offer)
        return offer.best(means + self.radius * widths)

    @property
    def radius(self) -> Array:
        """The radius in this round."""
        confidence = jnp.maximum(self.ridge.information - 2 * jnp.log(self.delta), 0)
        return self.multiplier * (self.noise * jnp.sqrt(confidence) + self.offset)

    def react(self, pull: Pulls) -> Self:
        return self.replace(ridge=self.ridge.update(pull))

    def absorb(self, pulls: Pulls) -> Self:
        return self.replace(ridge=self.ridge.add(pulls))

    def epoch(self, played: Array) -> Array:
        # A fresh solve changes nothing but rounding. Early epochs are short, since widths then fall fastest.
        return jnp.minimum(jnp.maximum(played, 256), self.ridge.trusted)

    def refresh(self, played: Array) -> Self:
        return self.replace(ridge=self.ridge.solve())

    def assess(self) -> tuple[Array, Array]:
        """Each fixed arm's mean reward by the ridge regression, and its standard error in that model."""
        means, widths = self.ridge.predict()
        return means, self.noise * widths

    @property
    def estimate(self) -> Array:
        return self.ridge.estimate

    @property
    def status(self) -> Array:
        return self.ridge.status
