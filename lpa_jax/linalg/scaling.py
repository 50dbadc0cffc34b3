"""Exact changes of units, and a matrix product that survives cancellation."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike


def unit_of(values: Array, axis: int | None = None) -> Array:
    """The power of two at or below the largest magnitude, or 1 for zeros. Dividing by it rounds nothing.

    The dtype's largest power is halved. XLA may divide by multiplying with the reciprocal, which for that
    power is too small to hold, and becomes zero.
    """
    peak = jnp.abs(lax.stop_gradient(values)).max(axis=axis)
    limits = jnp.finfo(peak.dtype)
    bits = lax.bitcast_convert_type(peak, jnp.dtype(f"uint{limits.bits}"))
    power = lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, peak.dtype)
    return jnp.where(power > 0, jnp.where(power == 2 / limits.tiny, power / 2, power), 1)


def exact_digits(dtype: DTypeLike, terms: int) -> float:
    """The factor by which `accurate_product` beats a plain one, for sums of so many terms."""
    return 2.0 ** ((jnp.finfo(dtype).nmant - 1 - (terms - 1).bit_length()) // 2)


def accurate_product(a: Array, b: Array) -> Array:
    """`a @ b` with about 1.5 times the dtype's digits, so that cancelling an offset in `a` adds no error.

    Each factor is split into a high part, on a grid so coarse that their product is exact, and a small
    remainder.
    """
    inner = unit_of(a, axis=0)
    a, b = a / inner, b * inner[:, None]
    outer = unit_of(b, axis=0)
    b = b / outer
    grid = exact_digits(a.dtype, len(b))
    a_high, b_high = (lax.stop_gradient(jnp.round(factor * grid) / grid) for factor in (a, b))
    return (a_high @ b_high + (a_high @ (b - b_high) + (a - a_high) @ b)) * outer
