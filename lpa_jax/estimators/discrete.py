"""The warning for a derivative that is taken through random choices."""

import functools
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from lpa_jax._jax import T


class BiasedGradientWarning(UserWarning):
    """A derivative went through something discrete.

    It leaves out the change in the probabilities of the outcomes.

    `sample` and `simulate` give it when they are differentiated. `expected` has the unbiased gradient.

    Examples:
        >>> import warnings
        >>> arms, theta = lpa.arms.entries(1, 2), [[1, 2]]
        >>> mean = lambda weights: lpa.sample(key, arms, weights, theta, 10).response.mean()
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     slopes = jax.grad(mean)(np.ones(2))
        >>> slopes.tolist(), caught[0].category.__name__
        ([0.0, 0.0], 'BiasedGradientWarning')
    """


def warns_if_differentiated(tree: T, through: str) -> T:
    """Return the same pytree, and warn if it is differentiated. `through` names the discrete quantity."""
    leaves, structure = jax.tree.flatten(tree)
    traced = [
        i
        for i, leaf in enumerate(leaves)
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]
    for i, leaf in zip(traced, _watched([leaves[i] for i in traced], through) if traced else (), strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(structure, leaves) if traced else tree


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _watched(leaves: list[Any], through: str) -> list[Any]:
    return leaves


@functools.partial(_watched.defjvp, symbolic_zeros=True)
def _warn(through: str, primals: Any, tangents: Any) -> Any:
    if any(type(tangent) is not jax.custom_derivatives.SymbolicZero for tangent in tangents[0]):
        warnings.warn(
            f"This derivative goes through {through}, which are discrete. It leaves out the change in their "
            "probabilities, so its mean over seeds is biased. Use lpa.expected for a loss of samples, or "
            "finite differences over many seeds; or hold their inputs fixed with lax.stop_gradient.",
            BiasedGradientWarning,
            stacklevel=_level_of_the_user(),
        )
    return primals[0], tangents[0]


def _level_of_the_user() -> int:
    """The `stacklevel` of the nearest caller outside JAX and this package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jax", "lpa_jax", "contextlib"):
        frame, level = frame.f_back, level + 1
    return level
