"""How large the dropped part of a matrix may be, which is more than its residuals prove.

A direction that is too weak to be kept still adds error. So DerSimonian and Laird's estimate is raised for
the directions that may hide below the threshold. The constants were tuned on simulations, so that 95%
intervals cover at least 90% if several directions hide, and at most 98% if none does.
"""

import jax.numpy as jnp
from jax import Array

from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.estimators.tally import Tally, nonzero
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.dropped import Split
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.noise import student_factor
from lpa_jax.fitting.weak import THRESHOLD

# A gain is a fall in the misfit, in units of σ². These are gains for each parameter of one direction.
_BESIDE_A_WEAK_ONE = 1.2
"""What is taken to hide for each direction that is kept with no gain to spare."""
_SPIKE_WEIGHT, _LARGEST_SPIKE = 1.3, 1.5
"""How much of a spike in the residuals' spectrum is believed, and its limit."""

_IN_THE_NOISE = 2.1
"""The gain that is taken to hide in an estimate of the noise, over the root of a direction's parameters."""
_MOST_IN_THE_NOISE = 0.3


def dropped_and_noise(
    cut: Cut, span: SpanBalance | None, kept: Array, residuals: Tally, split: Split, exposure: Array
) -> tuple[Array, Array]:
    """The variance of each entry of the dropped part, in units of σ²; and σ².

    `kept` holds the cut's squared singular values, and `exposure` is the gain that a unit variance gives.
    """
    outside, direction = _unknowns_left(cut, span)
    noise, in_the_noise = jnp.ones_like(exposure), jnp.zeros_like(exposure)
    if not cut.data.family.noise_known:
        # Without repeats a dropped part passes for noise, and only the residuals' spectrum tells.
        noise = jnp.maximum(split.variance, jnp.finfo(noise.dtype).eps ** 2)
        spike = _spikiness(residuals, cut.directions) * (outside / direction) ** 2
        spike = _SPIKE_WEIGHT * jnp.clip(spike, -_LARGEST_SPIKE, _LARGEST_SPIKE)
        share_without_repeats = split.dropped / nonzero(split.freedom)
        in_the_noise = (_IN_THE_NOISE * jnp.sqrt(direction) + spike * direction) * share_without_repeats

    # A few directions say little of their variance, which Student's factor allows for.
    gain = split.gain / noise * student_factor(jnp.maximum(split.dropped, 1))
    excess = jnp.maximum(gain - split.dropped + in_the_noise, 0)

    # A spectrum seldom ends right at the threshold.
    gains = kept * exposure / (noise * outside * direction)
    weak = jnp.sum((kept > 0) / jnp.maximum(gains / THRESHOLD, 1)) + (cut.directions == 0)
    hidden = direction * _BESIDE_A_WEAK_ONE * weak
    # A bandit's favourite arms are alike, so their many pulls show little of what the rest hide.
    exposure *= jnp.sqrt(_evenness(cut.data))
    # Where the samples see nothing beside the tangent space, the dropped part is as large as the values.
    variance = (excess + hidden) / nonzero(exposure + hidden * noise)
    truly_noise = 1 - jnp.clip(in_the_noise / nonzero(split.freedom), 0, _MOST_IN_THE_NOISE)
    return variance / truly_noise, noise * truly_noise


def _evenness(data: Evidence) -> Array:
    """The measured arms' geometric mean count over their arithmetic one."""
    logs = jnp.log(nonzero(data.counts))
    return jnp.exp(logs.mean(where=data.measured)) / data.counts.mean(where=data.measured)


def _unknowns_left(cut: Cut, span: SpanBalance | None) -> tuple[Array, Array]:
    """How many unknowns lie outside the tangent space, and how many of them one more direction has."""
    rank, (_, d1, d2), share = cut.directions, cut.data.arms.shape, jnp.ones_like(cut.variance)
    if span is not None:
        d1, d2 = (d // span.copies() for d in span.directions.shape[1:])
        share = jnp.sum(1 - span.absent) / (d1 * d2)
    return nonzero(share * (d1 - rank) * (d2 - rank)), nonzero(share * (d1 + d2 - 2 * rank - 1))


def _spikiness(residuals: Tally, rank: Array) -> Array:
    """John's statistic of sphericity for the standardised residuals, less its mean under noise alone.

    It estimates the sum of the squared shares that hidden directions have of the misfit.
    """
    arms = residuals.arms
    _, d1, d2 = arms.shape
    matrix = arms.combine(residuals.sums / jnp.sqrt(nonzero(residuals.counts)))
    matrix /= nonzero(jnp.linalg.norm(matrix))
    fourth_moment = jnp.sum((matrix.T @ matrix if d2 < d1 else matrix @ matrix.T) ** 2)

    rows, columns = (jnp.asarray(d - rank, matrix.dtype) for d in (d1, d2))
    shares = arms._squared().combine(residuals.measured.astype(matrix.dtype))
    shares /= shares.sum()
    uneven = sum(jnp.sum(x**2) - 1 / x.size for x in (shares.sum(axis=0), shares.sum(axis=1), shares))
    by_chance = (rows + columns + 1) / (rows * columns + 2) + uneven
    return jnp.where(jnp.minimum(rows, columns) > 1, fourth_moment - by_chance, 0)
