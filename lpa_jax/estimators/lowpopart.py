"""LowPopArt and Warm-LowPopArt: Algorithms 1 and 2."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._indexing import look_up
from lpa_jax._jax import Scalar, compiled, record
from lpa_jax.design.inverse import Inverse
from lpa_jax.estimators.catoni import as_pilot, catoni_sum, residuals
from lpa_jax.estimators.estimate import Estimate, truncate
from lpa_jax.estimators.samples import (
    Samples,
    check_samples,
    count,
    counted,
    failure,
    inverse_covariance,
    padded,
)
from lpa_jax.families import require_gaussian
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import top_eigenvalue

_PLAINLY = 5
"""The standard errors by which neighbours must resemble each other, for samples to count as sorted."""


@record
class LowPopArtEstimate(Estimate):
    """An `Estimate` from the LowPopArt family.

    Attributes:
        unthresholded: The matrix before thresholding, the paper's Θ₁.
        threshold: The level at or below which singular values were zeroed.

    Example:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> found = lpa.lowpopart(samples, noise=0.1, pilot_error=4, rank=1)
        >>> int(found.rank), int(np.linalg.matrix_rank(found.unthresholded))
        (1, 2)
    """

    unthresholded: Array
    threshold: Array


def lowpopart(
    samples: Samples,
    noise: Scalar = 1.0,
    pilot: ArrayLike | None = None,
    pilot_error: Scalar = 1.0,
    delta: Scalar = 0.05,
    *,
    threshold: Scalar | None = None,
    rank: int | None = None,
) -> LowPopArtEstimate:
    """LowPopArt: a Catoni mean of one-sample estimators, with small singular values removed. Algorithm 1.

    The default threshold is the printed one, `theory.lowpopart_threshold`. At ordinary noise it often removes
    everything; pass `rank`, or use `fit`. Differentiable in the responses, the arms and the pilot.

    Args:
        samples: The measurements. Their Q must be invertible in their dtype.
        noise: σ, a bound on the standard deviation of the noise.
        pilot: A first estimate Θ₀, by default zero.
        pilot_error: R₀, a bound on `|<A, pilot − Θ*>|` over the arms.
        delta: δ, the probability that the error bound may fail.
        threshold: Replaces the printed threshold.
        rank: Keeps at most this many directions, and makes the default threshold zero.

    Example:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> found = lpa.lowpopart(samples, noise=0.1, pilot_error=4, rank=1)
        >>> round(float(found.matrix[1, 2]))
        4
    """
    threshold, rank = thresholding(samples, threshold, rank)
    require_gaussian(samples.family, "lowpopart", "gl_lowpopart or fit")
    spread = check.number("noise", noise) + check.number("pilot_error", pilot_error)
    spread = check.number("noise + pilot_error", spread, positive=True)
    estimate = _lowpopart(
        padded(samples), as_pilot(samples, pilot), spread, check.failure_rate(delta), threshold, rank
    )
    return _verified(samples, estimate)


def warm_lowpopart(
    samples: Samples,
    noise: Scalar = 1.0,
    reward_bound: Scalar = 1.0,
    delta: Scalar = 0.05,
    *,
    threshold: Scalar | None = None,
    rank: int | None = None,
) -> LowPopArtEstimate:
    """LowPopArt on the second half of the samples, with its estimate from the first as pilot. Algorithm 2.

    `reward_bound` bounds `|<A, Θ*>|` over the arms. The other arguments are those of `lowpopart`, and apply
    to both halves. It departs from the printed algorithm only where that one's conditions fail:

    - The second stage assumes that the pilot errs by at most σ, which with little noise is false. Its `σ +
      R₀` is therefore `√2` times the pilot's root-mean-square residual, kept between `2σ` and `σ +
      reward_bound`.
    - Each half must be a sample from the design. In a log with no `weights` or `covariance`, and in samples
      that are plainly sorted or grouped, both stages use all samples, and their order does not matter.

    Example:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> round(float(lpa.warm_lowpopart(samples, noise=0.1, reward_bound=4, rank=1).matrix[1, 2]))
        4
    """
    threshold, rank = thresholding(samples, threshold, rank)
    require_gaussian(samples.family, "warm_lowpopart", "gl_lowpopart or fit")
    if len(samples.index) < 2:
        raise ValueError("samples holds one measurement, and warm_lowpopart splits them in two; add more.")
    noise, bound = check.number("noise", noise), check.number("reward_bound", reward_bound)
    check.number("noise + reward_bound", noise + bound, positive=True)
    return _verified(
        samples, _warm(padded(samples), noise, bound, check.failure_rate(delta), threshold, rank)
    )


def thresholding(samples: Samples, threshold: Scalar | None, rank: int | None) -> tuple[Any, int | None]:
    check_samples(samples)
    if rank is not None:
        rank, threshold = check.rank(rank, samples.arms.shape, 0), 0.0 if threshold is None else threshold
    return None if threshold is None else check.number("threshold", threshold), rank


def _verified(samples: Samples, estimate: LowPopArtEstimate) -> LowPopArtEstimate:
    if check.failed(estimate.unthresholded):
        raise failure(samples)
    return estimate


def catoni_scale(hardness: Array, n: Array, d: int, spread: Scalar, delta: Scalar) -> Array:
    """ν of Algorithm 1, for `spread = σ + R₀`."""
    return (jnp.sqrt(2 * jnp.log(2 * d / delta) / (hardness * n)) / spread).astype(hardness.dtype)


def lowpopart_stage(
    samples: Samples,
    inverse: Inverse,
    window: tuple[Any, Any],
    pilot: Array | None,
    spread: Scalar,
    delta: Scalar,
    threshold: Scalar | None,
    rank: int | None,
) -> LowPopArtEstimate:
    """Algorithm 1 on the samples in the range `window`."""
    arms, n = samples.arms, window[1] - window[0]
    d, hardness = max(arms.shape[1:]), top_eigenvalue(inverse.traces(arms.shape))
    scale = catoni_scale(hardness, n, d, spread, delta)
    mean = catoni_sum(arms, inverse, residuals(samples, pilot, scale, window)) / (n * scale)
    unthresholded = mean if pilot is None else pilot + mean
    if threshold is None:
        threshold = theory.lowpopart_threshold(hardness, n, d, noise=spread, pilot_error=0.0, delta=delta)
    kept = truncate(unthresholded, threshold, rank)
    return LowPopArtEstimate(kept.matrix, kept.rank, unthresholded, jnp.asarray(threshold, arms.dtype))


@compiled("rank")
def _lowpopart(
    samples: Samples, pilot: Array | None, spread: Array, delta: Array, threshold: Any, rank: int | None
) -> LowPopArtEstimate:
    inverse = inverse_covariance(samples)
    return lowpopart_stage(samples, inverse, (0, count(samples)), pilot, spread, delta, threshold, rank)


@compiled("rank")
def _warm(
    samples: Samples, noise: Array, bound: Array, delta: Array, threshold: Any, rank: int | None
) -> LowPopArtEstimate:
    inverse, n = inverse_covariance(samples), count(samples)
    split = _drawn_in_order(samples)
    early, late = (0, jnp.where(split, n // 2, n)), (jnp.where(split, n // 2, 0), n)
    pilot = lowpopart_stage(samples, inverse, early, None, noise + bound, delta / 2, threshold, rank).matrix
    unit = noise + bound
    errors = (samples.response - look_up(samples.arms.values(pilot), samples.index)) / unit
    mean_square = jnp.mean(errors**2, where=jnp.arange(len(errors)) < early[1])
    measured = unit * jnp.sqrt(jnp.clip(2 * mean_square, jnp.finfo(errors.dtype).eps, 1))
    spread = jnp.maximum(2 * noise, measured)
    return lowpopart_stage(samples, inverse, late, pilot, spread, delta / 2, threshold, rank)


def _drawn_in_order(samples: Samples) -> Array:
    """Whether the samples look like independent draws from a stated design, in the order of drawing."""
    if samples.weights is None and samples.covariance is None:
        return jnp.bool_(False)
    live, n = counted(samples), count(samples)
    response = lax.stop_gradient(samples.response)
    columns = [response / unit_of(response)]
    if samples.covariance is None or len(samples.arms) != len(samples.index):  # else they count the samples
        columns.append(samples.index.astype(response.dtype))

    def follows_its_neighbour(column: Array) -> Array:
        centred = live * (column - jnp.mean(column, where=live))
        return jnp.abs(centred[1:] @ centred[:-1]) * n**0.5 > _PLAINLY * (centred @ centred)

    return ~jnp.stack([follows_its_neighbour(column) for column in columns]).any()
