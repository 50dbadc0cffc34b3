"""Argument checks. A concrete bad value raises `ValueError`; a traced one becomes NaN."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _host, _machine


def concrete(*trees: Any) -> bool:
    """Whether every leaf has a value now, and is not being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def has_failed(value: Array) -> bool:
    """Whether `value` is concrete and holds a NaN or an infinity."""
    return concrete(value) and not np.isfinite(np.asarray(value)).all()


def real(name: str, value: Any) -> Any:
    """Return `value` unchanged, or raise if it is complex. A cast would drop the imaginary part."""
    if np.iscomplexobj(value):
        raise _host.not_real(name)
    return value


def real_dtype(dtype: Any) -> np.dtype:
    """The dtype that JAX would use for a `dtype` argument."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise _host.not_real("dtype")
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def floats(
    name: str,
    value: Any,
    shape: tuple[int | str, ...] | None = None,
    check_narrowing: Callable[[str, Any], None] | None = None,
) -> Array:
    """Return `value` as a finite float32 or float64 array.

    In `shape`, a string names an axis of any positive length.

    `check_narrowing(name, value)` raises if narrowing a concrete value to float32 would lose what matters in
    it.
    """
    known = concrete(value)
    value = _host.finite(name, value) if known else real(name, jnp.asarray(value))
    if shape is not None:
        has_shape(name, value, shape)
    if known and check_narrowing is not None:
        check_narrowing(name, value)
    value = _host.on_device(value)
    if value.dtype not in (jnp.float32, jnp.float64):
        value = value.astype(jnp.float32 if jnp.issubdtype(value.dtype, jnp.floating) else float)
    return value


def complexes(
    name: str,
    value: Any,
    shape: tuple[int | str, ...],
    check_narrowing: Callable[[str, Any], None] | None = None,
) -> Array:
    """As `floats`, for complex numbers. Real ones become complex."""
    value = _host.array(name, value) if concrete(value) else jnp.asarray(value)
    return jax.lax.complex(floats(name, value.real, shape, check_narrowing), floats(name, value.imag, shape))


def has_shape(name: str, value: Any, shape: tuple[int | str, ...]) -> None:
    """Raise unless `value` has `shape`, read as in `floats`."""
    if len(value.shape) != len(shape) or any(
        got == 0 if isinstance(want, str) else got != want
        for got, want in zip(value.shape, shape, strict=True)
    ):
        wanted = ", ".join(map(str, shape)) + ("," if len(shape) == 1 else "")
        raise ValueError(f"{name} has shape {value.shape}; pass a non-empty array of shape ({wanted}).")


def nonnegative(name: str, value: Any, length: int | str) -> Array:
    """A vector with no negative entry."""
    array = floats(name, value, (length,))
    if not concrete(value):
        return jnp.where(jnp.all(array >= 0), array, jnp.nan)
    host = _host.array(name, value)
    if host.min() < 0:
        raise ValueError(
            f"{name} must not be negative, but {name}[{host.argmin()}] is {host.min():g}; use 0 or more."
        )
    return array


def number(name: str, value: Any, *, positive: bool = False, below: float = math.inf) -> Any:
    """A finite scalar that is at least 0, or above it if `positive`, and less than `below`."""
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, not an array of shape {np.shape(value)}.")
    if not concrete(real(name, value)):
        return jnp.where((value > 0 if positive else value >= 0) & (value < below), value, jnp.nan)
    if _host.array(name, value).dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number, not {value!r}.")
    value = float(value)
    if not ((value > 0 if positive else value >= 0) and value < below):
        if below < math.inf:
            raise ValueError(f"{name} must lie in (0, {below:g}), but is {value:g}; pass a value inside.")
        kind = "positive" if positive else "zero or positive"
        raise ValueError(f"{name} must be {kind} and finite, but is {value:g}.")
    return value


def failure_rate(delta: Any) -> Any:
    """Check that the failure probability δ lies strictly between 0 and 1."""
    return number("delta", delta, positive=True, below=1)


def optional(name: str, value: Any, *, positive: bool = True) -> Any:
    """Check a number that may be `None`, which stands for a default rule."""
    return None if value is None else number(name, value, positive=positive)


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """A Python integer of at least `minimum`."""
    if not concrete(value):
        raise ValueError(f"{name} sets the size of an array, so it cannot be traced; mark it as static.")
    _host.array(name, value)
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {count}.")
    return count


def counter(name: str, value: Any, minimum: int = 1) -> Any:
    """Check a whole number that may be traced. It is returned as a float, so that a bad one can be NaN."""
    if concrete(real(name, value)):
        return float(whole(name, value, minimum))
    return jnp.where((value >= minimum) & (value == jnp.floor(value)), value, jnp.nan)


def rank(value: Any, shape: tuple[int, ...], minimum: int = 1) -> int:
    """A rank that a matrix with the last two axes of `shape` can have."""
    value = whole("rank", value, minimum)
    d1, d2 = shape[-2:]
    if value > min(d1, d2):
        raise ValueError(
            f"rank is {value}, but a {d1}×{d2} matrix has rank at most min(d1, d2) = {min(d1, d2)}; lower it."
        )
    return value


def device_memory() -> int:
    """Bytes of memory on the default device."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"])
    return _machine.memory()


def fits_in_memory(what: str, elements: int, dtype: Any, remedy: str) -> None:
    """Refuse, before anything is allocated, work that needs more memory than the device has."""
    needed = elements * np.dtype(dtype).itemsize
    if needed > 2**28 and needed > device_memory():
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, and this device has "
            f"{device_memory() / 1e9:,.0f} GB; {remedy}."
        )
