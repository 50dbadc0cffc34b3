"""LowPopArt and Warm-LowPopArt: Algorithms 1 and 2."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._indexing import look_up
from lpa_jax._jax import Scalar, compiled
from lpa_jax.arms.sets import ArmSet
from lpa_jax.design.inverse import Inverse
from lpa_jax.estimators.catoni import as_pilot
from lpa_jax.estimators.estimate import Estimate, truncate
from lpa_jax.estimators.jumps import continuous_call
from lpa_jax.estimators.samples import (
    Samples,
    check_samples,
    count,
    counted,
    estimate_error,
    inverse_covariance,
    padded,
)
from lpa_jax.estimators.scatter import safe_root, scatter_of_estimates
from lpa_jax.estimators.stages import Stage, pilot_size, pilot_stage, piloted_stage
from lpa_jax.families import require_gaussian
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import top_eigenvalue

_SORTED_Z = 5
"""The z-score of the lag-1 autocorrelation above which the samples are treated as sorted."""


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
    noise: Scalar | None = None,
    pilot: ArrayLike | None = None,
    pilot_error: Scalar | None = None,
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

    That is the algorithm if both σ and R₀ are given. Its τ, `theory.lowpopart_threshold`, is proved to remove
    the noise, and at ordinary noise often removes everything. Otherwise their part is measured from the
    residuals e_i, with H_i = unvec(Q⁻¹ vec(A_i)), and has no proof:

        R = λmax(Σ e_i²·H_i H_iᵀ)/n,   C = λmax(Σ e_i²·H_iᵀ H_i)/n
        ν = √(2·log(2d/δ) / (n·max(R, C))),   τ = (√R + √C)/√n

    Up to seven outliers among the e_i² are capped first. If one of σ and R₀ is given, the other is what the
    residuals show beyond it. The estimate is differentiable in the responses, the arms and the pilot.

    On arms with a subspace, Q⁻¹ is the pseudo-inverse, and both matrices are projected on the subspace at the
    end. That changes nothing if it holds all symmetric, all skew or all Hermitian matrices.

    Args:
        samples: The measurements. Their Q must be invertible in their dtype.
        noise: σ, a bound on the standard deviation of the noise.
        pilot: A first estimate Θ₀, by default zero.
        pilot_error: R₀, a bound on `|<A, pilot − Θ*>|` over the arms.
        delta: δ, the probability that the error bound may fail.
        threshold: Replaces τ.
        rank: Keeps at most this many directions, and makes the default threshold zero.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> found = lpa.lowpopart(samples)
        >>> int(found.rank), round(float(found.matrix[1, 2]))
        (1, 4)
    """
    check_samples(samples)
    samples = padded(samples)
    threshold, rank = thresholding(samples, threshold, rank)
    require_gaussian(samples.family, "lowpopart", "gl_lowpopart or fit")
    constants = _checked_constants(noise, "pilot_error", pilot_error)
    pilot = None if pilot is None else as_pilot(samples, pilot)
    estimate = _lowpopart(samples, pilot, constants, check.failure_rate(delta), threshold, rank)
    return _verified(samples, estimate)


def warm_lowpopart(
    samples: Samples,
    noise: Scalar | None = None,
    reward_bound: Scalar | None = None,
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

    Unless both `noise` and `reward_bound` are given, each stage measures its constants as `lowpopart` does.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> round(float(lpa.warm_lowpopart(samples).matrix[1, 2]))
        4
    """
    check_samples(samples)
    samples = padded(samples)
    threshold, rank = thresholding(samples, threshold, rank)
    require_gaussian(samples.family, "warm_lowpopart", "gl_lowpopart or fit")
    if len(samples.index) < 2 or (
        samples.size is not None and check.concrete(samples.size) and samples.size < 2
    ):
        raise ValueError("samples holds one measurement, and warm_lowpopart splits them in two; add more.")
    constants = _checked_constants(noise, "reward_bound", reward_bound)
    return _verified(samples, _warm(samples, constants, check.failure_rate(delta), threshold, rank))


class _Constants(NamedTuple):
    """σ and R₀, or `None` for one that is to be measured."""

    noise: Any
    pilot_error: Any

    @property
    def complete(self) -> bool:
        return self.noise is not None and self.pilot_error is not None

    @property
    def total(self) -> Any:
        return sum(constant for constant in self if constant is not None)


def _checked_constants(noise: Scalar | None, bound_name: str, bound: Scalar | None) -> _Constants:
    constants = _Constants(
        check.optional("noise", noise, positive=False), check.optional(bound_name, bound, positive=False)
    )
    if constants.complete:
        check.number(f"noise + {bound_name}", constants.total, positive=True)
    return constants


def thresholding(samples: Samples, threshold: Scalar | None, rank: int | None) -> tuple[Any, int | None]:
    if rank is not None:
        rank, threshold = check.rank(rank, samples.arms.shape, 0), 0.0 if threshold is None else threshold
    return None if threshold is None else check.number("threshold", threshold), rank


def _verified(samples: Samples, estimate: LowPopArtEstimate) -> LowPopArtEstimate:
    if check.has_failed(estimate.unthresholded):
        raise estimate_error(samples)
    return estimate


@compiled("rank", in_parts=True)
def _lowpopart(
    samples: Samples,
    pilot: Array | None,
    constants: _Constants,
    delta: Array,
    threshold: Any,
    rank: int | None,
) -> LowPopArtEstimate:
    matrix, level = _unthresholded(samples, pilot, constants, delta)
    return estimate_from(matrix, samples.arms, level if threshold is None else threshold, rank)


@compiled()
def _unthresholded(
    samples: Samples, pilot: Array | None, constants: _Constants, delta: Array
) -> tuple[Array, Array]:
    """Θ₁ and τ. In a sweep, all thresholds and ranks share this stage."""
    design, n = _design_quantities(samples), count(samples)
    if not constants.complete:
        return _as_measured(design, samples, (0, n), pilot, constants.total, delta)
    stage = Stage.begin(*design, n, pilot=pilot, deviation=constants.total, delta=delta)
    return _as_printed(stage, samples, (0, n))


@compiled("rank")
def _warm(
    samples: Samples, constants: _Constants, delta: Array, threshold: Any, rank: int | None
) -> LowPopArtEstimate:
    design, n, split = _design_quantities(samples), count(samples), _drawn_in_order(samples)
    first_end, second_start = jnp.where(split, pilot_size(n), n), jnp.where(split, pilot_size(n), 0)
    noise, bound = constants

    def thresholded(matrix: Array, level: Array) -> LowPopArtEstimate:
        return estimate_from(matrix, samples.arms, level if threshold is None else threshold, rank)

    if not constants.complete:
        matrix, level = _as_measured(design, samples, (0, first_end), None, constants.total, delta / 2)
        # The first level grows with the signal. If the second stage has no new samples, a pilot that it had
        # removed would only make that stage repeat the first.
        pilot = thresholded(matrix, split * level).matrix
        given = 0 if noise is None else noise
        return thresholded(*_as_measured(design, samples, (second_start, n), pilot, given, delta / 2))

    first = pilot_stage(*design, first_end, noise=noise, reward_bound=bound, delta=delta)
    pilot = thresholded(*_as_printed(first, samples, (0, first_end))).matrix
    errors = (samples.response - look_up(samples.arms.values(pilot), samples.index)) / first.deviation
    mean_square = jnp.mean(errors**2, where=jnp.arange(len(errors)) < first_end)
    second = piloted_stage(first, n - second_start, pilot=pilot, mean_square=mean_square, noise=noise)
    return thresholded(*_as_printed(second, samples, (second_start, n)))


def _design_quantities(samples: Samples) -> tuple[ArmSet, Inverse, Array]:
    """The arms, Q⁻¹ and B(Q)."""
    inverse = inverse_covariance(samples)
    return samples.arms, inverse, top_eigenvalue(inverse.traces(samples.arms.shape))


def _as_printed(stage: Stage, samples: Samples, window: tuple[Any, Any]) -> tuple[Array, Array]:
    """Θ₁ from the samples in the range `window`, and the printed τ."""
    stage = stage.add(samples.arms, samples.index, samples.response, window)
    d = max(samples.arms.shape[1:])
    level = theory.lowpopart_threshold(
        stage.hardness, stage.seen, d, noise=stage.deviation, pilot_error=0.0, delta=stage.delta
    )
    return stage.mean(), level


def _as_measured(
    design: tuple[ArmSet, Inverse, Array],
    samples: Samples,
    window: tuple[Any, Any],
    pilot: Array | None,
    given: Scalar,
    delta: Array,
) -> tuple[Array, Array]:
    """The same with measured constants. `given` is the one of σ and R₀ that the user stated, or zero."""
    (arms, inverse, hardness), n = design, window[1] - window[0]

    def measure() -> tuple[Array, Array]:
        rows, columns = scatter_of_estimates(samples, inverse, pilot, window)
        # A root-mean-square residual of this size, equal on all arms, would scatter as much.
        size = jnp.maximum(rows, columns) / jnp.sqrt(hardness)
        size = jnp.where(size == 0, 1, size)  # With no residuals, any ν gives the pilot.
        deviation = given + size * safe_root(1 - (given / size) ** 2)
        return deviation, (rows + columns) * jnp.maximum(given / size, 1) / n**0.5

    deviation, level = continuous_call(measure)
    stage = Stage.begin(*design, n, pilot=pilot, deviation=deviation, delta=delta)
    matrix = stage.add(arms, samples.index, samples.response, window).mean()

    rounding = sum(matrix.shape) * jnp.finfo(arms.dtype).eps * jnp.abs(lax.stop_gradient(matrix)).max()
    return matrix, jnp.maximum(level, rounding)


def estimate_from(
    unthresholded: Array, arms: ArmSet, threshold: Scalar, rank: int | None
) -> LowPopArtEstimate:
    kept = truncate(unthresholded, threshold, rank, arms)
    return LowPopArtEstimate(
        kept.matrix, kept.rank, arms._projected(unthresholded), jnp.asarray(threshold, arms.dtype)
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
