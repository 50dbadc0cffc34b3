"""The nuclear-norm penalty that just removes the noise, measured from the samples."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._indexing import look_up
from lpa_jax._jax import compiled
from lpa_jax.estimators.estimate import Estimate
from lpa_jax.estimators.samples import Samples, count, counted, tally
from lpa_jax.estimators.scatter import safe_root, scatter_of_arms
from lpa_jax.estimators.tally import Tally
from lpa_jax.linalg.hermitian import embedded
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import top_eigenvalue

_PATH_LENGTH, _PATH_RATIO = 10, 3.0
_LEAST_FREE_SHARE = 0.1
"""A fit that leaves a smaller share of the samples free says too little about the noise."""
_STEPS_PER_OCTAVE = 4


@compiled()
def penalty_for_unit_noise(samples: Samples) -> Array:
    """About the operator norm of `Σ ε_i·A_i` for noise of variance one, which is the gradient at Θ*."""
    arms, arm_unit = samples.arms._unit_scaled()
    scatter = scatter_of_arms(arms, tally(samples)[0])
    return arm_unit * (scatter.rows + scatter.columns)


def measured_penalty(samples: Samples, solve: Callable[[Tally, Array], Estimate]) -> Array:
    """`penalty_for_unit_noise` times the noise. `solve(data, penalty)` gives a rough solution."""
    data, family = Tally.of_samples(samples), samples.family
    if family.noise_known:
        variance = family.variance(data.pooled)
        return jnp.sqrt(variance) * penalty_for_unit_noise(samples)

    # The search has no derivative. So its result is rounded to a grid below the largest useful penalty, where
    # it is locally constant, and the derivative of the estimate is that of the function which is computed.
    largest = _least_penalty_for_zero(data)
    samples, data, top = lax.stop_gradient((samples, data, largest))
    penalty = _noise_along_path(samples, data, top, solve) * penalty_for_unit_noise(samples)
    share = jnp.maximum(penalty / jnp.where(top > 0, top, 1), _PATH_RATIO**-_PATH_LENGTH / 100)
    return largest * 2 ** (jnp.round(_STEPS_PER_OCTAVE * jnp.log2(share)) / _STEPS_PER_OCTAVE)


def _least_penalty_for_zero(data: Tally) -> Array:
    gradient = embedded(data.arms.combine(data.sums))
    unit = unit_of(gradient)
    return unit * safe_root(top_eigenvalue(((gradient / unit) @ (gradient / unit).T,)))


def _noise_along_path(
    samples: Samples, data: Tally, top: Array, solve: Callable[[Tally, Array], Estimate]
) -> Array:
    """The least `√(RSS/(n − parameters))` over falling penalties. Shrinkage makes each a little too large."""
    arms, (_, d1, d2), unit = samples.arms, samples.arms.shape, unit_of(samples.response)
    n = count(samples).astype(unit.dtype)

    def variance_at(penalty: Array) -> Array:
        found = solve(data, penalty)
        residuals = (samples.response - look_up(arms.values(found.matrix), samples.index)) / unit
        free = n - found.rank * (d1 + d2 - found.rank) * (arms._unknowns / arms.dimension)
        squares = jnp.sum(residuals**2, where=counted(samples))
        return jnp.where(free >= _LEAST_FREE_SHARE * n, squares / free, jnp.inf).astype(unit.dtype)

    path = top * _PATH_RATIO ** -jnp.arange(1, _PATH_LENGTH, dtype=unit.dtype)
    with_no_fit = jnp.mean((samples.response / unit) ** 2, where=counted(samples))
    return unit * jnp.sqrt(jnp.minimum(lax.map(variance_at, path).min(), with_no_fit))
