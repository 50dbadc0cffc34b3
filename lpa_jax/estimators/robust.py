"""The Student-t loss for `fit`, by reweighted least squares."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import T, blank

_PASSES = 8
_WIDTH = 3.5
"""The residual that gets half weight, in median absolute residuals: 95% efficiency under Gaussian noise."""


def iterate(weighted_fit: Callable[[Array, Array], tuple[Array, T]], response: Array, live: Array) -> T:
    """Repeat `weighted_fit(response, importance) -> (fitted values, result)`, and return its last result.

    The last pass is unweighted, on pseudo-responses `fitted + ψ(residual)/E[ψ']`. Least squares on them is a
    Newton step on the loss, and its rank, noise level and standard errors are those of the robust estimate.
    """

    def quantile(values: Array, level: float) -> Array:
        return jnp.sort(jnp.where(live, values, jnp.inf))[(level * (live.sum() - 1)).astype(jnp.int32)]

    def one_pass(i: Array, carry: tuple[Array, T]) -> tuple[Array, T]:
        fitted = carry[0]
        residual = response - fitted
        size = jnp.abs(residual)
        # The median is zero where most responses repeat a value; the upper quartile then sets the scale.
        scale = jnp.maximum(quantile(size, 0.5), quantile(size, 0.75) / 4)
        scale = _WIDTH * jnp.where(scale > 0, scale, jnp.mean(size * live) + jnp.finfo(size.dtype).tiny)
        weight = 1 / (1 + jnp.minimum(size / scale, 1e12) ** 2)
        slope = jnp.sum(live * weight * (2 * weight - 1)) / live.sum().astype(size.dtype)
        last = i == _PASSES - 1
        pseudo = fitted + weight * residual / slope
        return weighted_fit(jnp.where(last, pseudo, response), jnp.where(last, 1, weight))

    start = jnp.full_like(response, quantile(response, 0.5))
    return lax.fori_loop(0, _PASSES, one_pass, (start, blank(weighted_fit, response, response)[1]))[1]
