"""The Student-t loss for `fit`, by reweighted least squares."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, zeros_in_shape_of
from lpa_jax.estimators.samples import Samples, counted, sum_by_arm
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.evidence import Evidence, evidence_of
from lpa_jax.fitting.noise import groups_of, spread_beyond_chance

_PASSES = 8
_HALF_WEIGHT_RESIDUAL = 3.5
"""The residual that gets half weight, in median absolute residuals: 95% efficiency under Gaussian noise."""
_LOG_VARIANCE = 1.5
"""About the variance of the log of a residual's size: 1.2 for Gaussian noise, and more for heavy tails."""
_LEAST_SIZE = 0.05
"""A residual counts as at least this share of the typical one, since a fit may pass through a sample."""
_MAX_SHARE_AT_AN_END = 0.1
"""The share of the responses at their lowest or highest value from which the noise counts as one-sided."""


@compiled()
def piled_up(samples: Samples) -> Array:
    """Whether many responses, from several arms, equal the lowest or the highest one.

    False if all are equal.
    """
    live, response = counted(samples), samples.response
    ends = jnp.stack([response.min(where=live, initial=jnp.inf), response.max(where=live, initial=-jnp.inf)])
    piles = live & (response == ends[:, None])
    first = samples.index[piles.argmax(axis=1)]
    shared = jnp.any(piles & (samples.index != first[:, None]), axis=1)
    return (ends[0] < ends[1]) & jnp.any(
        shared & (piles.sum(axis=1) >= jnp.maximum(_MAX_SHARE_AT_AN_END * live.sum(), 3))
    )


def check_suitable(samples: Samples) -> None:
    if check.concrete(piled := piled_up(samples)) and piled:
        raise ValueError(
            "A robust fit would take the signal for outliers: a tenth or more of the responses sit at one "
            "end of their range, as clicks and sparse counts do. Leave out robust."
        )


def iterate(solve: Callable[[Evidence], Cut], samples: Samples) -> Cut:
    """Repeat `solve` on reweighted samples, and return its last result.

    The last pass is unweighted, on pseudo-responses `fitted + ψ(residual)/E[ψ']`. Least squares on them is a
    Newton step on the loss, and its rank, noise level and standard errors are those of the robust estimate.
    """
    response, live = jnp.where(piled_up(samples), jnp.nan, samples.response), counted(samples)

    def weighted_fit(response: Array, importance: Array) -> Cut:
        importance /= importance.mean(where=live)
        return solve(evidence_of(samples.replace(response=response), importance, 0))

    def one_pass(i: Array, carry: tuple[Array, Cut]) -> tuple[Array, Cut]:
        (means, before), last = carry, i == _PASSES - 1
        fitted = means[samples.index]
        weight, slopes = _weights(_standardised(samples, means))
        slope = slopes.mean(where=live)
        # Huber's correction for few samples, where the fit follows the noise and its residuals are too small.
        correction = 1 + before.parameters / live.sum() * slopes.var(where=live) / slope**2
        pseudo = fitted + weight * (response - fitted) * correction / slope
        cut = weighted_fit(jnp.where(last, pseudo, response), jnp.where(last, 1, weight))
        return cut.data.unit * samples.arms.values(cut.matrix), cut

    start = jnp.full(len(samples.arms), _quantile(response, live, 0.5))
    no_cut = zeros_in_shape_of(weighted_fit, response, response)
    return lax.fori_loop(0, _PASSES, one_pass, (start, no_cut))[1]


@compiled(fast_compile=True)
def relative_efficiency(samples: Samples, means: Array) -> Array:
    """The variance of least squares over that of the robust estimate, for the noise about these `means`."""
    live = counted(samples)
    residual = _standardised(samples, means)
    weight, slopes = _weights(residual)
    robust = jnp.mean((weight * residual) ** 2, where=live) / slopes.mean(where=live) ** 2
    return jnp.mean(residual**2, where=live) / robust


def _weights(residual: Array) -> tuple[Array, Array]:
    """ψ(r)/r and ψ'(r), for each standardised residual r."""
    weight = 1 / (1 + jnp.minimum(jnp.abs(residual) / _HALF_WEIGHT_RESIDUAL, 1e12) ** 2)
    return weight, weight * (2 * weight - 1)


def _standardised(samples: Samples, means: Array) -> Array:
    """The residuals over their arms' median sizes, so that a noisy arm is not taken for outliers."""
    live, residual = counted(samples), samples.response - means[samples.index]
    residual /= _typical_size(residual, live)

    def terms(_: Array, live: Array, residual: Array) -> Array:
        return jnp.stack([live, live * jnp.log(jnp.maximum(jnp.abs(residual), _LEAST_SIZE))], axis=1)

    columns = [live.astype(residual.dtype), jnp.where(live, residual, 1)]
    counts, logs = sum_by_arm(terms, columns, arms=len(samples.arms), index=samples.index).T
    effects = jnp.zeros_like(logs)
    for summed, by_arm in groups_of(samples.arms, means):
        sizes = summed(counts)
        mean_logs, precisions = (
            summed(logs - counts * effects) / nonzero(sizes),
            (sizes > 1) * sizes / _LOG_VARIANCE,
        )
        centre, spread = spread_beyond_chance(mean_logs, precisions)
        effects += by_arm((mean_logs - centre) * spread * precisions / (1 + spread * precisions))
    residual /= jnp.exp(effects)[samples.index]
    return residual / _typical_size(residual, live)


def _typical_size(residual: Array, live: Array) -> Array:
    size = jnp.abs(residual)
    # The median is zero where most responses repeat a value; the upper quartile then sets the scale.
    median, quartile = _quantile(size, live, np.array([0.5, 0.75]))
    scale = jnp.maximum(median, quartile / 4)
    return jnp.where(scale > 0, scale, jnp.mean(size, where=live) + jnp.finfo(size.dtype).tiny)


def _quantile(values: Array, live: Array, level: float | np.ndarray) -> Array:
    return jnp.sort(jnp.where(live, values, jnp.inf))[(level * (live.sum() - 1)).astype(jnp.int32)]
