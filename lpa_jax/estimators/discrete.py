"""Refuse a derivative that would go through something discrete.

JAX takes a comparison or a draw for a constant. Such a derivative leaves out the change in the chances of the
outcomes, so its mean over seeds is wrong, and is often zero.
"""

import functools
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from lpa_jax import _checks as check
from lpa_jax._compiler import is_untraced
from lpa_jax._jax import T
from lpa_jax.estimators.jumps import inputs_with_jumps

USE_EXPECTED = (
    "Use lpa.expected for the mean of a loss of samples, or lpa.finite_difference for the mean of any trial; "
    "or hold the input fixed with lax.stop_gradient."
)
NO_DERIVATIVE_OF_A_RUN = (
    "simulate has no derivative, since a policy's choices are discrete. Use lpa.finite_difference for the "
    "slope of the mean regret, or hold the inputs fixed with lax.stop_gradient."
)


def refusing_derivatives(tree: T, message: str) -> T:
    """Return the same pytree, and raise `message` if any of it is differentiated."""
    return jax.tree.map(lambda leaf: _guarded(leaf, message) if _may_be_differentiated(leaf) else leaf, tree)


def call_refusing_derivatives(function: Callable[[], T], message: str) -> T:
    """Return `function()`, and raise `message` if anything that it reads is differentiated.

    This finds the arrays that a user's functions close over, which are leaves of no argument.
    """
    return _call_guarded(function, (), message, lambda traced: range(len(traced.consts)))


def call_refusing_jumps(function: Callable[[Array], T], random: Array, message: str) -> T:
    """Return `function(random)`, and raise `message` if a derivative of its mean would miss a jump.

    `random` is a key, or numbers with a density. The derivative is in anything else that the function reads.
    """
    return _call_guarded(function, (random,), message, inputs_with_jumps)


def _call_guarded(
    function: Callable[..., T],
    arguments: tuple[Array, ...],
    message: str,
    choose: Callable[[core.ClosedJaxpr], Container[int]],
) -> T:
    """Trace the function, whose constants are then all the arrays that it reads, and guard those chosen."""
    if is_untraced():
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    chosen = choose(traced)
    arrays = [refusing_derivatives(x, message) if i in chosen else x for i, x in enumerate(traced.consts)]
    if check.concrete(jnp.negative(0)):
        # Outside `jit` a guard raises at once. A plain call keeps concrete values concrete, and so checked.
        return function(*arguments)
    results = jax.core.eval_jaxpr(traced.jaxpr, arrays, *arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _may_be_differentiated(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _guarded(array: Any, message: str) -> Any:
    return array


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    if type(tangents[0]) is not jax.custom_derivatives.SymbolicZero:
        raise ValueError(message)
    # The guard stays in place for any derivative further out.
    return _guarded(primals[0], message), tangents[0]
