"""Distributions over arms: flat or product weights, and drawing from them."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import compiled
from lpa_jax._nodes import Node
from lpa_jax.arms.interface import ArmSet
from lpa_jax.linalg.scaling import unit_of

_MAX_ARMS_FOR_ONE_UNIFORM = 4096
"""The most arms drawn with one uniform number: in float32 it has too few bits for many more."""


class ProductWeights(Node):
    """The weights `rows[i]·columns[j]` on bilinear arms. They keep Q in Kronecker form.

    `np.asarray` and `jnp.asarray` give the flat (K,) array.

    Attributes:
        rows: Weights of the row features, shape (m,).
        columns: Weights of the column features, shape (n,).

    Examples:
        >>> np.asarray(lpa.ProductWeights(np.array([0.5, 0.5]), np.array([0.25, 0.75]))).tolist()
        [0.125, 0.375, 0.125, 0.375]
    """

    rows: Array
    columns: Array

    def __jax_array__(self) -> Array:
        product = jnp.asarray(self.rows)[..., :, None] * jnp.asarray(self.columns)[..., None, :]
        return product.reshape(*product.shape[:-2], -1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.__jax_array__(), dtype)


Weights: TypeAlias = Array | ProductWeights


def flat(weights: Weights) -> Array:
    """One weight for each arm."""
    return weights.__jax_array__() if isinstance(weights, ProductWeights) else weights


def as_weights(arms: ArmSet, weights: ArrayLike | ProductWeights) -> Weights:
    """Check that `weights` belong to `arms`, are not negative, and are not all zero."""
    if not isinstance(weights, ProductWeights):
        return _vector("weights", weights, len(arms))
    if arms.features is None:
        raise ValueError("weights are a product, but the arms are not bilinear; pass np.asarray(weights).")
    m, n = len(arms) // arms._row_length, arms._row_length
    rows, columns = _vector("weights.rows", weights.rows, m), _vector("weights.columns", weights.columns, n)
    return ProductWeights(rows, columns)


def _vector(name: str, weights: ArrayLike, length: int) -> Array:
    checked = check.nonnegative(name, weights, length)
    if check.concrete(weights) and not np.any(_host.array(name, weights)):
        raise ValueError(f"{name} are all zero; give some arm a positive weight.")
    return checked


def rescaled(weights: Weights) -> Weights:
    """Exactly the same proportions, at a size at which sums and products neither overflow nor vanish."""
    return jax.tree.map(_near_one, weights)


@jax.jit
def _near_one(weights: Array) -> Array:
    if not jnp.issubdtype(weights.dtype, jnp.floating):
        return weights.astype(float)
    limits = jnp.finfo(weights.dtype)
    unit = unit_of(jnp.maximum(weights, limits.tiny))
    scaled = weights / unit
    # Arithmetic may take a subnormal number for zero. Its bits count multiples of the smallest one.
    bits = lax.bitcast_convert_type(lax.stop_gradient(weights), jnp.dtype(f"int{limits.bits}"))
    is_subnormal = (bits > 0) & (bits < 2**limits.nmant)
    from_bits = bits.astype(weights.dtype) * 2.0**-limits.nmant * (limits.tiny / unit)
    return scaled + lax.stop_gradient(jnp.where(is_subnormal, from_bits - scaled, 0))


@compiled("dtype")
def normalised(weights: Weights, dtype: DTypeLike | None = None) -> Weights:
    """The weights scaled to sum to one, in their own dtype or in one that may be too narrow for them."""
    converted = jax.tree.map(lambda w: jnp.asarray(w, dtype), rescaled(weights))
    return jax.tree.map(lambda w: w / w.sum(), converted)


def draw(key: Array, weights: Weights, n: int) -> Array:
    """n independent arm indices, by inverting the distribution function. Weight zero is never drawn."""
    weights = rescaled(lax.stop_gradient(weights))
    zeros = jnp.zeros(n, jnp.int32)
    if not isinstance(weights, ProductWeights) and len(weights) <= _MAX_ARMS_FOR_ONE_UNIFORM:
        return _invert(key, weights[None], zeros)
    first, second = jax.random.split(key)
    if isinstance(weights, ProductWeights):
        row = _invert(first, weights.rows[None], zeros)
        return row * len(weights.columns) + _invert(second, weights.columns[None], zeros)
    width = int(len(weights) ** 0.5)
    table = jnp.pad(weights, (0, -len(weights) % width)).reshape(-1, width)
    row = _invert(first, table.sum(axis=1)[None], zeros)
    return row * width + _invert(second, table, row)


def _invert(key: Array, table: Array, row: Array) -> Array:
    """For each entry of `row`, one column drawn in proportion to that row of `table`."""
    width = table.shape[1]
    # A parallel cumulative sum may round differently at a zero weight, and open an interval for it.
    cdf = lax.cummax(jnp.where(table > 0, jnp.cumsum(table, axis=1), 0), axis=1)
    cdf = jnp.where(cdf < cdf[:, -1:], cdf / cdf[:, -1:], 1).ravel()
    u = jax.random.uniform(key, row.shape, table.dtype)
    bits = (width - 1).bit_length()

    def bisect(i: Array, low: Array) -> Array:
        step = jnp.int32(1) << (bits - 1 - i).astype(jnp.int32)
        probe = row * width + jnp.minimum(low + step - 1, width - 1)
        return jnp.where(cdf.at[probe].get(mode="clip") <= u, low + step, low)

    return lax.scan(lambda low, i: (bisect(i, low), None), jnp.zeros_like(row), jnp.arange(bits))[0]
