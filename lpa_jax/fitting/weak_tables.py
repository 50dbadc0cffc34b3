"""Corrections to a fit of a table of clicks or counts, for when the evidence is weak.

The pooled rate competes with the fitted pattern. And since a direction that is dropped for want of evidence
may still be there, its variance is estimated from the residuals and added to that of every cell.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.estimators.likelihood import Likelihood
from lpa_jax.fitting.routes import Outcome
from lpa_jax.fitting.uncertainty import Uncertainty, Widened

_DEVIATION_GRID = np.r_[0, np.geomspace(0.03, 1e4, 39)]
"""The standard deviations that the dropped part may have, over that of a typical cell's own estimate."""
_MARGIN = 0.35
"""How far above its posterior mean the dropped variance is put, in standard deviations."""


def allow_for_weak_evidence(
    data: Likelihood, outcome: Outcome, uncertainty: Uncertainty
) -> tuple[Outcome, Widened]:
    """The fit, or the pooled rate if the fit is no better; and the uncertainty of whichever is kept."""
    unit, level = outcome.unit, data.family.link(data.pooled)
    fitted, variance = unit * outcome.matrix.ravel(), unit**2 * uncertainty.variance(data.arms)
    flat = jnp.full_like(fitted, level)
    keep = _beats_the_pooled_rate(data, fitted, variance, flat)
    eta = jnp.where(keep, fitted, flat)
    variance = jnp.where(keep, variance, 1 / data.information(flat).sum())
    extra = _dropped_variance(data, eta, variance, keep & ~outcome.shrunk) + ~keep * variance

    left, right = outcome.factors
    first = jnp.arange(left.shape[1]) == 0
    pooled = jnp.where(keep, left, first * level / unit), jnp.where(keep, right, first)
    solution = outcome.solution._replace(
        rank=jnp.where(keep, outcome.solution.rank, level != 0), converged=outcome.solution.converged | ~keep
    )
    widened = Widened(uncertainty, keep, extra.reshape(data.arms.shape[1:]) / unit**2)
    return outcome._replace(factors=pooled, solution=solution), widened


def _beats_the_pooled_rate(data: Likelihood, fitted: Array, variance: Array, flat: Array) -> Array:
    """By Akaike's criterion, with a margin of one standard deviation."""
    step = jnp.where(data.counts > 0, fitted - flat, 0)
    gain = 2 * (data.excess(flat) @ step - data.counts @ data.family.divergence(flat, step))
    parameters = jnp.sum(_leverage(data, fitted, variance)) - 1
    return ~(gain <= 2 * jnp.maximum(parameters, 0) + jnp.sqrt(2 * jnp.abs(gain)))


def _leverage(data: Likelihood, eta: Array, variance: Array) -> Array:
    return jnp.minimum(data.information(jnp.where(data.counts > 0, eta, 0)) * variance, 1)


def _dropped_variance(data: Likelihood, eta: Array, variance: Array, is_clear: Array) -> Array:
    """Each cell's variance from the dropped directions, modelled as independent effects of single cells.

    If a maximum-likelihood fit was kept, the effects' variance is the likeliest one, which is often zero.
    Otherwise the fit was chosen for its small residuals, which hide some variance. It is then put somewhat
    above its posterior mean, under a half-normal prior on the effects' standard deviation.
    """
    free = (data.counts > 0) * (1 - _leverage(data, eta, variance))
    eta = jnp.where(data.counts > 0, eta, 0)
    information = data.information(eta)
    squares = data.excess(eta) ** 2 / jnp.where(information > 0, information, 1)
    typical = jnp.maximum(information.sum() / jnp.sum(data.counts > 0), 1)
    variances = jnp.asarray(_DEVIATION_GRID**2, eta.dtype) / typical
    inflation = variances[:, None] * information
    evidence = -jnp.sum(squares / (1 + inflation) + free * jnp.log1p(inflation), axis=1) / 2
    probabilities = jax.nn.softmax(evidence + jnp.log(variances) / 2 - variances / 2)
    likeliest = variances[jnp.argmax(evidence)] * (free.sum() > 0.5)
    mean = probabilities @ variances
    cautious = mean + jnp.sqrt(probabilities @ (variances - mean) ** 2) * _MARGIN
    return jnp.where(is_clear, likeliest, cautious) * jnp.where(data.counts > 0, free, 1)
