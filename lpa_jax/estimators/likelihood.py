"""The likelihood of clicks or counts, and its least-squares approximation near a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import only_if
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.tangent import Tallied
from lpa_jax.families import BERNOULLI, Family

SMALL_STEP = 0.5
"""If no η moves further than this, the variances barely change, and Newton's step needs no line search."""
_LENGTHS = 0.5 ** np.r_[np.arange(8), np.arange(8, 32, 3)]
_LEAST_SLOPE = 1e-10


def pooled_rate(family: Family, events: Array, trials: Array) -> Array:
    """The pooled rate of all arms. A prior half event, and for clicks half a miss, keep its η finite."""
    pooled = (events.sum() + 0.5) / (trials.sum() + (family is BERNOULLI))
    inside = pooled * (1 - 4 * jnp.finfo(pooled.dtype).eps)
    return jnp.where(jnp.isfinite(family.link(pooled)), pooled, inside)


class Likelihood(Node):
    """Each arm's number of samples and sum of responses, from a family."""

    arms: ArmSet
    counts: Array
    sums: Array
    family: Family

    @property
    def pooled(self) -> Array:
        return pooled_rate(self.family, self.sums, self.counts)

    def values(self, matrix: Array) -> Array:
        """Each arm's η. An arm with no samples gets zero, so that its mean cannot overflow."""
        return jnp.where(self.counts > 0, self.arms.values(matrix), 0)

    def excess(self, eta: Array) -> Array:
        """The derivative of the log-likelihood in each η."""
        return self.sums - self.counts * self.family.mean(eta)

    def information(self, eta: Array) -> Array:
        return self.counts * jnp.maximum(self.family.slope(eta), _LEAST_SLOPE)

    def linearised(self, eta: Array) -> Tallied:
        """The weighted least squares whose minimum is a step of Fisher scoring from η.

        At the optimum it has the same gradient and curvature as the likelihood.
        """
        eta = lax.stop_gradient(eta)
        weights = lax.stop_gradient(self.information(eta))
        return Tallied(self.arms, weights, weights * eta + self.excess(eta))

    def step_length(
        self, eta: Array, step: Array, linear: Array | float = 0, square: Array | float = 0
    ) -> Array:
        """The best share t of a step in η, by a line search.

        A penalty adds the cost `linear·t + square·t²/2`.
        """

        def searched() -> Array:
            t = jnp.asarray(_LENGTHS, eta.dtype)
            lost = self.family.divergence(eta, t[:, None] * step) @ self.counts
            gain = t * (self.excess(eta) @ step - linear) - square * t**2 / 2 - lost
            return t[jnp.argmax(jnp.nan_to_num(gain, nan=-jnp.inf))]

        return only_if(jnp.abs(step).max() > SMALL_STEP, searched, jnp.ones((), eta.dtype))
