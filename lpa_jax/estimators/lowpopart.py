"""LowPopArt and Warm-LowPopArt: Algorithms 1 and 2."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._indexing import look_up
from lpa_jax._jax import Scalar, compiled, record
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.subspaces import projected
from lpa_jax.design.inverse import Inverse
from lpa_jax.estimators.catoni import as_pilot
from lpa_jax.estimators.estimate import Estimate, truncate
from lpa_jax.estimators.samples import (
    Samples,
    check_samples,
    count,
    counted,
    estimate_error,
    inverse_covariance,
    padded,
)
from lpa_jax.estimators.stages import Stage, pilot_size, pilot_stage, piloted_stage
from lpa_jax.families import require_gaussian
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import top_eigenvalue

_SORTED_Z = 5
"""The z-score of the lag-1 autocorrelation above which the samples are treated as sorted."""


@record
class LowPopArtEstimate(Estimate):
    """An `Estimate` from the LowPopArt family.

    Attributes:
        unthresholded: The matrix before thresholding, the paper's Θ₁.
        threshold: The level at or below which singular values were zeroed.

    Examples:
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
    """LowPopArt: a robust mean of one-sample estimators, with its small singular values removed.

    This is Algorithm 1 of [Jang, Zhang and Jun (2024)](https://arxiv.org/abs/2402.11156). With ψ the map
    `catoni`, B the design's `hardness`, and d = max(d1, d2):

        Θ₁ = Θ₀ + 1/(nν)·Σ_i ψ(ν·(y_i − <A_i, Θ₀>)·unvec(Q⁻¹ vec(A_i)))
        ν = √(2·log(2d/δ) / (B·n)) / (σ + R₀)
        τ = 2(σ + R₀)·√(B·log(2d/δ) / n)

    The estimate is Θ₁ with every singular value up to τ set to zero.

    This default τ is the one printed in the paper, `theory.lowpopart_threshold`. At ordinary noise it often
    removes everything; pass `rank`, or use `fit`. Differentiable in the responses, the arms and the pilot.

    On arms with a subspace, Q⁻¹ is the pseudo-inverse, and both matrices are projected on the subspace at the
    end. That changes nothing if it holds all symmetric, all skew or all Hermitian matrices.

    Args:
        samples: The measurements. Their Q must be invertible in their dtype.
        noise: σ, a bound on the standard deviation of the noise.
        pilot: A first estimate Θ₀, by default zero.
        pilot_error: R₀, a bound on `|<A, pilot − Θ*>|` over the arms.
        delta: δ, the probability that the error bound may fail.
        threshold: Replaces the printed threshold.
        rank: Keeps at most this many directions, and makes the default threshold zero.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> found = lpa.lowpopart(samples, noise=0.1, pilot_error=4, rank=1)
        >>> round(float(found.matrix[1, 2]))
        4
    """
    threshold, rank = thresholding(samples, threshold, rank)
    require_gaussian(samples.family, "lowpopart", "gl_lowpopart or fit")
    deviation = check.number("noise", noise) + check.number("pilot_error", pilot_error)
    deviation = check.number("noise + pilot_error", deviation, positive=True)
    pilot = None if pilot is None else as_pilot(samples, pilot)
    estimate = _lowpopart(padded(samples), pilot, deviation, check.failure_rate(delta), threshold, rank)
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
    """Warm-LowPopArt: LowPopArt on the second half of the samples, with a pilot from the first half.

    This is Algorithm 2 of [Jang, Zhang and Jun (2024)](https://arxiv.org/abs/2402.11156):

        Θ₀ = lowpopart(first half,  pilot=0,  pilot_error=reward_bound, delta=δ/2)
        Θ  = lowpopart(second half, pilot=Θ₀, pilot_error=σ,            delta=δ/2)

    `reward_bound` bounds `|<A, Θ*>|` over the arms. The other arguments are those of `lowpopart`, and apply
    to both halves. It departs from the printed algorithm only where that one's conditions fail:

    - The second stage assumes that the pilot errs by at most σ, which with little noise is false. Its
      `σ + R₀` is therefore `√2` times the pilot's root-mean-square residual, kept between `2σ` and
      `σ + reward_bound`.
    - Each half must be a sample from the design. In a log with no `weights` or `covariance`, and in samples
      that are plainly sorted or grouped, both stages use all samples, and their order does not matter.

    Examples:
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
    if check.has_failed(estimate.unthresholded):
        raise estimate_error(samples)
    return estimate


@compiled("rank")
def _lowpopart(
    samples: Samples, pilot: Array | None, deviation: Array, delta: Array, threshold: Any, rank: int | None
) -> LowPopArtEstimate:
    n = count(samples)
    stage = Stage.begin(*_design_quantities(samples), n, pilot=pilot, deviation=deviation, delta=delta)
    return _thresholded(
        stage.add(samples.arms, samples.index, samples.response, (0, n)), samples.arms, threshold, rank
    )


@compiled("rank")
def _warm(
    samples: Samples, noise: Array, bound: Array, delta: Array, threshold: Any, rank: int | None
) -> LowPopArtEstimate:
    measurements, n = (samples.arms, samples.index, samples.response), count(samples)
    split = _drawn_in_order(samples)
    first_end, second_start = jnp.where(split, pilot_size(n), n), jnp.where(split, pilot_size(n), 0)

    first = pilot_stage(*_design_quantities(samples), first_end, noise=noise, reward_bound=bound, delta=delta)
    pilot = _thresholded(first.add(*measurements, (0, first_end)), samples.arms, threshold, rank).matrix

    errors = (samples.response - look_up(samples.arms.values(pilot), samples.index)) / first.deviation
    mean_square = jnp.mean(errors**2, where=jnp.arange(len(errors)) < first_end)
    second = piloted_stage(first, n - second_start, pilot=pilot, mean_square=mean_square, noise=noise)
    return _thresholded(second.add(*measurements, (second_start, n)), samples.arms, threshold, rank)


def _design_quantities(samples: Samples) -> tuple[ArmSet, Inverse, Array]:
    """The arms, Q⁻¹ and B(Q)."""
    inverse = inverse_covariance(samples)
    return samples.arms, inverse, top_eigenvalue(inverse.traces(samples.arms.shape))


def _thresholded(stage: Stage, arms: ArmSet, threshold: Scalar | None, rank: int | None) -> LowPopArtEstimate:
    unthresholded = stage.mean()
    if threshold is None:
        threshold = theory.lowpopart_threshold(
            stage.hardness,
            stage.seen,
            max(unthresholded.shape),
            noise=stage.deviation,
            pilot_error=0.0,
            delta=stage.delta,
        )
    return estimate_from(unthresholded, arms, threshold, rank)


def estimate_from(
    unthresholded: Array, arms: ArmSet, threshold: Scalar, rank: int | None
) -> LowPopArtEstimate:
    kept = truncate(unthresholded, threshold, rank, arms)
    return LowPopArtEstimate(
        kept.matrix, kept.rank, projected(arms, unthresholded), jnp.asarray(threshold, arms.dtype)
    )


def _drawn_in_order(samples: Samples) -> Array:
    """Whether the samples look like independent draws from a stated design, in the order of drawing."""
    if samples.weights is None and samples.covariance is None:
        return jnp.bool_(False)
    live, n = counted(samples), count(samples)
    response = lax.stop_gradient(samples.response)
    columns = [response / unit_of(response)]
    # With an arm for each sample, the indices just count up, which is no sign of sorting.
    if samples.covariance is None or len(samples.arms) != len(samples.index):
        columns.append(samples.index.astype(response.dtype))

    def is_autocorrelated(column: Array) -> Array:
        centred = live * (column - jnp.mean(column, where=live))
        return jnp.abs(centred[1:] @ centred[:-1]) * n**0.5 > _SORTED_Z * (centred @ centred)

    return ~jnp.stack([is_autocorrelated(column) for column in columns]).any()
