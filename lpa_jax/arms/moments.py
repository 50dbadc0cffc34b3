"""Second moments of the rows and of the columns of matrices."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import chunked_sum
from lpa_jax.linalg.hermitian import embedded


def side_moments(
    take: Callable[[Array], Array], index: Array, weights: Array, dimension: int
) -> tuple[Array, Array]:
    """`Σ w·M Mᵀ` and `Σ w·Mᵀ M` over the matrices `take(index)`, which have `dimension` entries each."""

    def moments(live: Array, index: Array, weights: Array) -> tuple[Array, Array]:
        matrices = embedded(take(index))
        weighted = (live * weights)[:, None, None] * matrices
        return jnp.einsum("kij,klj->il", weighted, matrices), jnp.einsum("kij,kil->jl", weighted, matrices)

    return chunked_sum(moments, [index, weights], 8 * dimension)


def relative_change(features: Array, change: Array) -> Array:
    """The change of the second moment of `features` along their last axis, over its size."""
    features, change = (x.reshape(-1, x.shape[-1]) for x in (features, change))
    size = jnp.sum(features**2)
    return (features.T @ change + change.T @ features) * features.shape[1] / jnp.where(size > 0, size, 1)
