"""GL-LowPopArt: LowPopArt for generalised linear responses, with the Fisher information in place of Q."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled
from lpa_jax.arms.weights import flat, normalised
from lpa_jax.arms.whitening import span_error
from lpa_jax.design.inverse import invert
from lpa_jax.estimators.catoni import Residuals, as_pilot, catoni_sum
from lpa_jax.estimators.lowpopart import LowPopArtEstimate, estimate_from, lowpopart, thresholding
from lpa_jax.estimators.samples import Samples, check_samples, count, padded, tally
from lpa_jax.families import refuse_noise
from lpa_jax.linalg.spectral import top_eigenvalue

_VARIANCE_FACTOR = 5
"""The authors' bound on a residual's second moment, in units of the pilot's variance."""


def gl_lowpopart(
    samples: Samples,
    pilot: ArrayLike,
    delta: Scalar = 0.05,
    *,
    noise: Scalar | None = None,
    threshold: Scalar | None = None,
    rank: int | None = None,
) -> LowPopArtEstimate:
    """GL-LowPopArt (Lee, Jang, Jun, Vojnović and Yun, AISTATS 2026), for clicks and counts.

    With m the family's mean function, H the Q of `arms.linearised`, B its hardness and ψ the map `catoni`:

        Θ₁ = pilot + 1/(nν)·Σ_i ψ(ν·(y_i − m(<A_i, pilot>))·unvec(H⁻¹ vec(A_i)))
        ν = √(2L / (5·B·n)),   L = log(4(d1 + d2)/δ)

    The singular values of Θ₁ are then thresholded. It is differentiable in the responses, the arms and the
    pilot.

    Args:
        samples: Drawn after the pilot was made, best from `optimal_design(arms.linearised(...))`.
        pilot: A first estimate on the link scale, as from `nuclear_least_squares`. The step is Newton's, so
            the pilot's values must be within about one of the truth's.
        delta: δ.
        noise: σ for Gaussian samples, which divides ν and multiplies the threshold. Without it they go to
            `lowpopart`, which measures it.
        threshold: By default the Catoni bound, `√(10·B·L/n)`. The authors' code uses `4·√(L/n)`.
        rank: Keeps at most this many directions, and makes the default threshold zero.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [0.5, 0, 0.5])
        >>> pilot = 0.7 * theta
        >>> design = lpa.optimal_design(lpa.arms.linearised(arms, pilot, "bernoulli"))
        >>> clicks = lpa.sample(key, arms, design.weights, theta, n=100_000, family="bernoulli")
        >>> round(float(lpa.gl_lowpopart(clicks, pilot, rank=1).matrix[1, 2]), 1)
        1.0
    """
    check_samples(samples)
    samples = padded(samples)
    threshold, rank = thresholding(samples, threshold, rank)
    if noise is None and not samples.family.noise_known:
        return lowpopart(samples, pilot=pilot, delta=delta, threshold=threshold, rank=rank)
    noise = 1.0 if noise is None else check.number("noise", noise, positive=True)
    refuse_noise(samples.family, noise)
    if samples.covariance is not None:
        raise ValueError("gl_lowpopart reweights each arm, so samples need weights, not a covariance.")
    pilot = as_pilot(samples, pilot)
    found = _gl_lowpopart(samples, pilot, noise, check.failure_rate(delta), threshold, rank)
    if check.has_failed(found.unthresholded):
        weights = _design(samples) * samples.family.slope(samples.arms.values(pilot))
        raise span_error(
            samples.arms, weights, "Measure more kinds of arm, use a less extreme pilot, or use fit."
        )
    return found


def _design(samples: Samples) -> Array:
    return flat(normalised(tally(samples)[0]) if samples.weights is None else samples.weights)


@compiled("rank")
def _gl_lowpopart(
    samples: Samples, pilot: Array, noise: Scalar, delta: Array, threshold: Any, rank: int | None
) -> LowPopArtEstimate:
    arms, family, n = samples.arms, samples.family, count(samples)
    eta = arms.values(pilot)
    inverse = invert(arms, _design(samples) * family.slope(eta))
    hardness, log = top_eigenvalue(inverse.traces(arms.shape)), jnp.log(4 * sum(pilot.shape) / delta)
    scale = (jnp.sqrt(2 * log / (_VARIANCE_FACTOR * hardness * n)) / noise).astype(arms.dtype)
    errors = Residuals(samples.index, samples.response, family.mean(eta), scale, (0, n))
    unthresholded = pilot + catoni_sum(arms, inverse, errors) / (n * scale)
    threshold = jnp.asarray(2 * log / (n * scale) if threshold is None else threshold, arms.dtype)
    return estimate_from(unthresholded, arms, threshold, rank)
