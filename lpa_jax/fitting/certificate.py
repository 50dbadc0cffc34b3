"""The two checks behind `Fit.converged`. Neither depends on the units."""

import jax.numpy as jnp
from jax import Array

from lpa_jax.fitting.routes import Outcome
from lpa_jax.fitting.uncertainty import JointUncertainty, Uncertainty
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.vec import vec

_MAX_REMAINING_GAIN = 0.01
"""The squared error, in units of σ², that a converged fit may still have to gain."""


def at_a_minimum(outcome: Outcome, uncertainty: Uncertainty) -> Array:
    """Whether a Gauss-Newton step on both factors would gain next to nothing.

    A small gain from the last sweep does not show that, since sweeps are slow on ill-conditioned arms. In a
    large table they are not, and there is no joint information to test with, so the check passes.
    """
    if not isinstance(uncertainty, JointUncertainty):
        return jnp.bool_(True)
    squares, descent_direction = outcome.problem.misfit(outcome.matrix)
    gain, n = jnp.sum((vec(descent_direction) @ uncertainty.root) ** 2), outcome.problem.counts.sum()
    precision = 16 * jnp.finfo(gain.dtype).eps
    rounding = precision * (squares + jnp.sqrt(squares * n)) + n * precision**2
    return (outcome.solution.rank == 0) | (
        gain <= _MAX_REMAINING_GAIN * jnp.nan_to_num(uncertainty.noise) + rounding
    )


def responses_resolved(response: Array, live: Array, shrunk: Array) -> Array:
    """Whether a few percent of the responses' standard deviation is well above their rounding error.

    A shrunk fit learns variances, which square the ratio of the mean to the deviation, so it needs a wider
    margin.
    """
    share = jnp.where(shrunk, 2.5e-4, 1.5e-3)
    response = response / unit_of(jnp.where(live, response, 0))
    deviation, level = jnp.std(response - response[0], where=live), jnp.abs(jnp.mean(response, where=live))
    return (deviation == 0) | (jnp.finfo(response.dtype).eps * level <= share * deviation)
