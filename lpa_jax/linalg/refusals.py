"""Helpers for derivative rules. One raises, so that no derivative is silently zero, and one sets a slope."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(marker: Any, message: str) -> Array:
    """Return 1 in the dtype of the pytree `marker`, and raise `message` if `marker` is differentiated.

    A derivative rule that holds terms fixed multiplies by it, so that a second derivative is refused.
    """
    return jnp.ones((), jax.tree.leaves(marker)[0].dtype)


@refuse_derivative.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)


@jax.custom_jvp
def with_slope(value: Array, source: Array, slope: Array) -> Array:
    """Return `value`, and give it the derivative `slope` times that of `source`."""
    return value


@with_slope.defjvp
def _with_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_slope(*primals), primals[2] * tangents[1]
