"""Derivatives that are not offered. Asking for one raises, so that none is silently zero."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(marker: Any, message: str) -> Array:
    """One, in the dtype of the pytree `marker`. Differentiating in `marker` raises with the message.

    A derivative rule that holds terms fixed multiplies by it, so that a second derivative is refused.
    """
    return jnp.ones((), jax.tree.leaves(marker)[0].dtype)


@refuse_derivative.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)
