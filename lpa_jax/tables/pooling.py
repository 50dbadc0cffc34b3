"""How far an estimate of rates may depart from the pooled rate."""

import jax.numpy as jnp
from jax import Array

from lpa_jax.tables.rates import Sites

_Z_DROPPED, _Z_KEPT = 1.0, 2.5
"""The z-scores below which a pattern is dropped, and above which it is kept whole."""


def toward_pooled(pooled: Array, sites: Sites, mean: Array, variance: Array) -> Array:
    """Shrink the posterior `mean` of η toward the `pooled` one, as far as chance could explain its pattern.

    By Stein's identity, noise alone makes the pattern agree with the data by its number of effective
    parameters, on average. The z-score is that of the agreement beyond this number.
    """
    precision = sites.precision
    pattern = mean - jnp.sum(precision * mean) / precision.sum()
    agreement, parameters = jnp.sum(precision * pattern * sites.centre), jnp.sum(precision * variance) - 1
    z = (agreement - parameters) / jnp.sqrt(2 * jnp.sum(precision * pattern**2) + 1)
    return pooled + jnp.clip((z - _Z_DROPPED) / (_Z_KEPT - _Z_DROPPED), 0, 1) * (mean - pooled)
