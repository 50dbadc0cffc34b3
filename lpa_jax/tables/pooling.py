"""How far an estimate of rates may depart from the pooled rate."""

import jax.numpy as jnp
from jax import Array

_CHANCE, _CLEAR = 1.0, 2.5
"""The z-scores below which a pattern is dropped, and above which it is kept whole."""


def share_kept(pattern: Array, scores: Array, information: Array, parameters: Array) -> Array:
    """From 0 for a pattern that chance could have made, to 1. It is continuous in the data.

    `pattern` is the estimate's η less its weighted mean, `scores` the slope of the log-likelihood at the
    pooled rate, and `information` its curvature. By Stein's identity, noise alone gives `pattern·scores` the
    mean `parameters`, the number of effective parameters.
    """
    size = jnp.sum(information * pattern**2)
    z = (jnp.sum(pattern * scores) - parameters) / jnp.sqrt(2 * size + 1)
    return jnp.clip((z - _CHANCE) / (_CLEAR - _CHANCE), 0, 1)
