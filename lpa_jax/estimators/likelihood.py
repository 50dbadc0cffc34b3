"""The likelihood of clicks or counts, and the least-squares problem that stands for it near a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import only_if, record
from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.tangent import Tallied
from lpa_jax.families import BERNOULLI, Family

SMALL_STEP = 0.5
"""No variance changes much while no η moves further than this, so Newton's step is then sound."""
_LENGTHS = 0.5 ** np.r_[np.arange(8), np.arange(8, 32, 3)]
_LEAST_SLOPE = 1e-10


def pooled_rate(family: Family, events: Array, trials: Array) -> Array:
    """The one rate of all arms. Half an imaginary event, and for clicks half a miss, keep its η finite."""
    pooled = (events.sum() + 0.5) / (trials.sum() + (family is BERNOULLI))
    inside = pooled * (1 - 4 * jnp.finfo(pooled.dtype).eps)
    return jnp.where(jnp.isfinite(family.link(pooled)), pooled, inside)


@record
class Likelihood:
    """Each arm's number of samples and sum of responses, from a family."""

    arms: ArmSet
    counts: Array
    sums: Array
    family: Family

    @property
    def pooled(self) -> Array:
        return pooled_rate(self.family, self.sums, self.counts)

    def values(self, matrix: Array) -> Array:
        """Each η. An arm with no samples gets zero, so that its mean cannot overflow."""
        return jnp.where(self.counts > 0, self.arms.values(matrix), 0)

    def excess(self, eta: Array) -> Array:
        """The derivative of the log-likelihood in each η."""
        return self.sums - self.counts * self.family.mean(eta)

    def information(self, eta: Array) -> Array:
        return self.counts * jnp.maximum(self.family.slope(eta), _LEAST_SLOPE)

    def linearised(self, eta: Array) -> Tallied:
        """Its minimum is a step of Fisher scoring. At the optimum, it has the likelihood's derivatives."""
        eta = lax.stop_gradient(eta)
        weights = lax.stop_gradient(self.information(eta))
        return Tallied(self.arms, weights, weights * eta + self.excess(eta))

    def step_length(
        self, eta: Array, step: Array, linear: Array | float = 0, square: Array | float = 0
    ) -> Array:
        """How much of a step in η to take, if the share t also costs `linear·t + square·t²/2`."""

        def searched() -> Array:
            t = jnp.asarray(_LENGTHS, eta.dtype)
            lost = self.family.divergence(eta, t[:, None] * step) @ self.counts
            gain = t * (self.excess(eta) @ step - linear) - square * t**2 / 2 - lost
            return t[jnp.argmax(jnp.nan_to_num(gain, nan=-jnp.inf))]

        return only_if(jnp.abs(step).max() > SMALL_STEP, searched, jnp.ones((), eta.dtype))
