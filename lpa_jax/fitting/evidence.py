"""The samples as a tally with their scatter, which is all that a fit and its intervals read."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._indexing import look_up
from lpa_jax.estimators.samples import Samples, count, counted, sum_by_arm
from lpa_jax.estimators.tally import Tally, nonzero
from lpa_jax.families import Family
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.scaling import unit_of

_SOFTENING = 0.5
"""Events added to the variance in a Pearson residual, so that one very rare event cannot dominate the sum."""
ENOUGH_REPEATS = 2
"""The degrees of freedom from which an arm's repeats are trusted to show its noise."""
_MAX_ETA_STEP = 3.0
"""One event where next to none were expected asks for at most this change in its arm's η."""


class Evidence(Tally):
    """A tally with each arm's scatter. Gaussian responses are divided by `unit`, to a mean square of one.

    Its counts are the numbers of samples, or their total trials or importance.
    """

    within: Array
    """The squared scatter about the arm's own mean. For clicks and counts it is Pearson's statistic."""
    repeats: Array
    """The degrees of freedom of `within`."""
    n: Array
    unit: Array

    @property
    def level(self) -> Array:
        """The one η that fits all arms best."""
        return self.sums.sum() / self.counts.sum()

    def likelihood(self) -> Tally:
        """The likelihood that a fit maximises."""
        return self

    def residuals(self, matrix: Array) -> Tally:
        """The least-squares problem for a step from `matrix`, with the loss's gradient and curvature."""
        return self.after(matrix)

    def working_problem(self, matrix: Array) -> Tally:
        """The least-squares problem for the whole matrix, with the same gradient and curvature there."""
        return Tally(self.arms, self.counts, self.means)

    def scatter(self, residuals: Tally, step: Array, leverage: Array) -> tuple[Array, Array]:
        """Each arm's squared scatter about a fit, and its degrees of freedom.

        The fit is a `step` from the one that left the `residuals`, and has this `leverage` on each arm.
        """
        excess = residuals.after(step).sums
        variance = nonzero(residuals.counts + _SOFTENING * self.family.noise_known)
        # The variance of a single click follows from its mean, so it shows nothing of the dispersion.
        telling = self.counts > 1 if self.family.bounded else self.measured
        # Enough repeats measure the noise alone, whereas a residual also holds what the fit missed.
        telling &= self.repeats < ENOUGH_REPEATS
        freedom = jnp.maximum(1 - leverage, 0) * residuals.counts / variance
        return self.within + telling * excess**2 / variance, self.repeats + telling * freedom

    def with_variances(self, variances: Array) -> "Evidence":
        """The evidence that is left if each arm's noise has this many times its variance."""
        return self.replace(counts=self.counts / variances, within=self.within / variances)

    def divided_by(self, units: Array) -> "Evidence":
        """Gaussian evidence with each arm's responses divided by its unit, and a mean square of one again."""
        means, within = self.means / units, self.within / units**2
        square = jnp.sum(self.counts * means**2 + within) / self.counts.sum()
        size = lax.stop_gradient(jnp.sqrt(square))
        return self.replace(
            means=means / nonzero(size), within=within / nonzero(size) ** 2, unit=self.unit * size
        )


class RateEvidence(Evidence):
    """The evidence of clicks or counts. Its likelihood includes some prior events."""

    prior_events: Array
    """The events at the pooled rate that the measured arms share."""

    @property
    def level(self) -> Array:
        return self.family.link(self.pooled)

    def likelihood(self) -> Tally:
        return self.with_events(self.prior_events / self.measured.sum().astype(self.means.dtype))

    def residuals(self, matrix: Array) -> Tally:
        data = self.likelihood()
        eta = data.values(matrix)
        information, excess = data.information(eta), data.excess(eta)
        information = jnp.maximum(information, jnp.abs(excess) / _MAX_ETA_STEP)
        return Tally.of_sums(self.arms, information, excess)

    def working_problem(self, matrix: Array) -> Tally:
        data = self.likelihood()
        return data.linearised(data.values(matrix))


def evidence_of(samples: Samples, weights: Array | None, prior_events: float) -> Evidence:
    """Sum the samples by arm. `weights` are their trials or, for Gaussian responses, their importance."""
    family, dtype = samples.family, samples.response.dtype
    # One seed's samples stay in a CPU's cache for all of the passes.
    peak, counts, means, within, repeats = one_by_one(_sums_by_arm, samples, weights)
    if not family.noise_known:
        data = Evidence(samples.arms, counts, means, within, repeats, count(samples), peak)
        return data.divided_by(jnp.ones((), dtype))
    scatter, events = _pearson(family, counts, means, within, repeats), jnp.asarray(prior_events, dtype)
    return RateEvidence(samples.arms, counts, means, *scatter, count(samples), peak, events, family=family)


def _sums_by_arm(samples: Samples, weights: Array | None) -> tuple[Array, ...]:
    """A unit for the responses; and each arm's weight, mean, scatter about it, and the freedom of that.

    The second pass sums deviations from the means of the first, so that a large offset costs no digits.
    """
    by_arm = functools.partial(sum_by_arm, arms=len(samples.arms), index=samples.index)
    dtype, response = samples.response.dtype, jnp.where(counted(samples), samples.response, 0)
    peak = jnp.ones((), dtype) if samples.family.noise_known else unit_of(response)
    live, response = counted(samples).astype(dtype), response / peak
    weight = live if weights is None else live * weights
    counts, sums = by_arm(lambda _, w, y: jnp.stack([w, w * y], axis=1), [weight, response]).T
    rows = counts if weights is None else by_arm(lambda _, live: live, [live])
    means = lax.stop_gradient(sums / nonzero(counts))

    def deviations(index: Array, weight: Array, response: Array) -> Array:
        deviation = response - look_up(means, index)
        return jnp.stack([weight * deviation, weight * deviation**2], axis=1)

    excess, squares = by_arm(deviations, [weight, response]).T
    within = jnp.where(rows > 1, jnp.maximum(squares - excess**2 / nonzero(counts), 0), 0)
    return peak, counts, means + excess / nonzero(counts), within, jnp.maximum(rows - 1, 0)


def _pearson(
    family: Family, trials: Array, means: Array, within: Array, repeats: Array
) -> tuple[Array, Array]:
    """The scatter of each arm's repeats over the variance that their total implies, and its freedom."""
    variance = family.sample_variance(means, trials)
    if family.bounded:  # Repeats of single clicks always scatter just as their total implies.
        variance *= trials > repeats + 1
    return jnp.where(variance > 0, within / nonzero(variance), 0), jnp.where(variance > 0, repeats, 0)
