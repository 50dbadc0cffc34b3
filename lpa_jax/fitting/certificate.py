"""What `Fit.converged` rests on. Neither test depends on the units."""

import jax.numpy as jnp
from jax import Array

from lpa_jax.fitting.routes import Outcome
from lpa_jax.fitting.uncertainty import JointUncertainty, Uncertainty
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.vec import vec

_REMAINING = 0.01
"""The squared error, in units of σ², that a converged fit may still have to gain."""


def at_a_minimum(outcome: Outcome, spread: Uncertainty) -> Array:
    """Whether a Gauss-Newton step on both factors would gain next to nothing.

    A small gain from the last sweep does not show that: on ill-conditioned arms, sweeps crawl. In a table,
    where `spread` has no joint information, they do not.
    """
    if not isinstance(spread, JointUncertainty):
        return jnp.bool_(True)
    squares, pull = outcome.problem.misfit(outcome.matrix)
    gain, n = jnp.sum((vec(pull) @ spread.root) ** 2), outcome.problem.counts.sum()
    blur = 16 * jnp.finfo(gain.dtype).eps
    rounding = blur * (squares + jnp.sqrt(squares * n)) + n * blur**2
    return (outcome.solution.rank == 0) | (gain <= _REMAINING * jnp.nan_to_num(spread.noise) + rounding)


def responses_resolved(response: Array, live: Array, shrunk: Array) -> Array:
    """Whether differences of a few percent of the responses' spread stand clear of their rounding error.

    Shrinkage learns variances, which square the ratio of level to spread, and so needs more room.
    """
    share = jnp.where(shrunk, 2.5e-4, 1.5e-3)
    response = response / unit_of(jnp.where(live, response, 0))
    spread, level = jnp.std(response - response[0], where=live), jnp.abs(jnp.mean(response, where=live))
    return (spread == 0) | (jnp.finfo(response.dtype).eps * level <= share * spread)
