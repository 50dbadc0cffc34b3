"""The two checks behind `Fit.converged`. Neither depends on the units."""

import jax.numpy as jnp
from jax import Array

from lpa_jax.fitting.beliefs import tangent_at
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.factors import is_large_table
from lpa_jax.linalg.scaling import unit_of

_MAX_REMAINING_GAIN = 0.01
"""The squared error, in units of σ², that a converged fit may still have to gain."""


def at_a_minimum(cut: Cut) -> Array:
    """Whether a Gauss-Newton step along the tangent space would gain next to nothing.

    A small gain from the last sweep does not show that, since sweeps are slow on ill-conditioned arms. In a
    large table they are not, so the check passes.
    """
    if is_large_table(cut.data.arms):
        return jnp.bool_(True)
    residuals, zero = cut.data.residuals(cut.matrix), jnp.zeros_like(cut.variance)
    step = tangent_at(cut).belief(residuals, 1 + zero, zero).step
    squares, descent_direction = residuals.misfit(jnp.zeros_like(step))
    gain, n = jnp.vdot(descent_direction, step), residuals.counts.sum()
    precision = 16 * jnp.finfo(gain.dtype).eps
    rounding = precision * (squares + jnp.sqrt(squares * n)) + n * precision**2
    return gain <= _MAX_REMAINING_GAIN * jnp.nan_to_num(cut.variance) + rounding


def responses_resolved(response: Array, live: Array, shrunk: Array) -> Array:
    """Whether a few percent of the responses' standard deviation is well above their rounding error.

    A shrunk fit learns variances, which square the ratio of the mean to the deviation, so it needs a wider
    margin.
    """
    share = jnp.where(shrunk, 2.5e-4, 1.5e-3)
    response = response / unit_of(jnp.where(live, response, 0))
    deviation, level = jnp.std(response - response[0], where=live), jnp.abs(jnp.mean(response, where=live))
    return (deviation == 0) | (jnp.finfo(response.dtype).eps * level <= share * deviation)
