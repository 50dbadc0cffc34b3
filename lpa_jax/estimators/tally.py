"""Each arm's count and mean response, which is all that least squares and a likelihood read of samples."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import only_if, zeros_in_shape_of
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.samples import Samples, tally
from lpa_jax.families import GAUSSIAN, Family

SMALL_STEP = 0.5
"""If no η moves further than this, the variances barely change, and Newton's step needs no line search."""
_STEP_LENGTHS = 0.5 ** np.r_[np.arange(8), np.arange(8, 32, 3)]
_LEAST_SLOPE = 1e-10


class Tally(Node):
    """Each arm's count and mean response. Unlike a sum, a mean stays accurate in float32.

    A method that returns a tally makes a plain one, so a subclass may derive `counts` from fields of its own.

    Attributes:
        arms: The K arms.
        counts: Each arm's number of samples, or any other weight, shape (K,).
        means: Each arm's mean response, shape (K,). Where the count is zero, any finite number will do.
        family: The family of the responses.
    """

    arms: ArmSet
    counts: Array
    means: Array
    _: KW_ONLY
    family: Family = GAUSSIAN

    @staticmethod
    def of_sums(arms: ArmSet, counts: Array, sums: Array, family: Family = GAUSSIAN) -> "Tally":
        return Tally(arms, counts, sums / nonzero(counts), family=family)

    @staticmethod
    def of_samples(samples: Samples) -> "Tally":
        return Tally.of_sums(samples.arms, *tally(samples), samples.family)

    @property
    def sums(self) -> Array:
        """Each arm's total response, shape (K,)."""
        return self.counts * self.means

    @property
    def measured(self) -> Array:
        """Whether each arm has a sample."""
        return self.counts > 0

    # Least squares, which takes the means as they are, whatever the family.

    def misfit(self, matrix: Array) -> tuple[Array, Array]:
        """The squared error without the scatter within arms, and minus half its gradient."""
        residuals = self.means - self.arms.values(matrix)
        excess = self.counts * residuals
        return jnp.sum(excess * residuals), self.arms.combine(excess)

    def hessian(self, direction: Array) -> Array:
        """Half the Hessian of the squared error, times a matrix."""
        return self.arms.combine(self.counts * self.arms.values(direction))

    def after(self, step: Array) -> "Tally":
        """The least-squares problem for a further step."""
        return Tally(self.arms, self.counts, self.means - self.arms.values(step))

    def least_squares(
        self,
        inverse_hessian: Callable[[Array], Array],
        steps: int = 2,
        *,
        penalty: Callable[[Array], Array] | None = None,
        start: Array | None = None,
    ) -> Array:
        """The best of all matrices. Each step after the first takes out the rounding error of the last.

        `penalty` is half the gradient of a ridge, whose curvature `inverse_hessian` must include.
        """

        def improved(_: Array, matrix: Array) -> Array:
            descent = self.misfit(matrix)[1]
            return matrix + inverse_hessian(descent if penalty is None else descent - penalty(matrix))

        start = zeros_in_shape_of(self.arms.combine, self.sums) if start is None else start
        return lax.fori_loop(0, steps, improved, start)

    # The family's likelihood, as a function of each arm's η.

    @property
    def pooled(self) -> Array:
        """The pooled rate of clicks or counts."""
        return pooled_rate(self.family, self.sums, self.counts)

    def values(self, matrix: Array) -> Array:
        """Each arm's η. An arm with no samples gets zero, so that its mean cannot overflow."""
        return jnp.where(self.measured, self.arms.values(matrix), 0)

    def excess(self, eta: Array) -> Array:
        """The derivative of the log-likelihood in each η."""
        return self.counts * (self.means - self.family.mean(eta))

    def information(self, eta: Array) -> Array:
        """Minus its second derivative."""
        return self.counts * jnp.maximum(self.family.slope(eta), _LEAST_SLOPE)

    def linearised(self, eta: Array) -> "Tally":
        """The weighted least squares whose minimum is a step of Fisher scoring from η.

        At the optimum it has the same gradient and curvature as the likelihood.
        """
        eta = lax.stop_gradient(eta)
        weights = lax.stop_gradient(self.information(eta))
        return Tally(self.arms, weights, eta + self.excess(eta) / nonzero(weights))

    def step_length(
        self, eta: Array, step: Array, linear: Array | float = 0, square: Array | float = 0
    ) -> Array:
        """The best share t of a step in η, by a line search.

        A penalty adds the cost `linear·t + square·t²/2`.
        """

        def searched() -> Array:
            t = jnp.asarray(_STEP_LENGTHS, eta.dtype)
            lost = self.family.divergence(eta, t[:, None] * step) @ self.counts
            gain = t * (self.excess(eta) @ step - linear) - square * t**2 / 2 - lost
            return t[jnp.argmax(jnp.nan_to_num(gain, nan=-jnp.inf))]

        return only_if(jnp.abs(step).max() > SMALL_STEP, searched, jnp.ones((), eta.dtype))

    def with_events(self, events: Array | float) -> "Tally":
        """Add this many events at the pooled rate to each measured arm, with the trials that they take."""
        pooled = self.pooled
        trials = self.measured * events / self.family.slope(self.family.link(pooled))
        return Tally.of_sums(self.arms, self.counts + trials, self.sums + trials * pooled, self.family)


def pooled_rate(family: Family, events: Array, trials: Array) -> Array:
    """The pooled rate of all arms. A prior half event, and for clicks half a miss, keep its η finite."""
    pooled = (events.sum() + 0.5) / (trials.sum() + family.bounded)
    inside = pooled * (1 - 4 * jnp.finfo(pooled.dtype).eps)
    return jnp.where(jnp.isfinite(family.link(pooled)), pooled, inside)


def nonzero(divisor: Array) -> Array:
    """One in place of a divisor that is not positive, where the dividend is zero or the result is unused."""
    return jnp.where(divisor > 0, divisor, 1)
