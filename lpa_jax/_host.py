"""Checks on concrete input: masked arrays, pandas columns, and float64 that float32 cannot hold."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax._compiler import is_untraced

_MAX_ROUNDING_SHARE = 1e-3
"""The share of a signal that narrowing to float32 may turn into rounding error."""
_FLOAT64_NOISE = 1e-12
"""Variation below this share of a number's size is float64's own rounding error."""
_OFFSET_RATIO = 10
"""A feature counts as having an offset if its mean is this many times its standard deviation."""


def array(name: str, value: Any) -> np.ndarray:
    """`value` as a NumPy array. `np.asarray` alone would use the numbers under a mask as data."""
    parts = value if isinstance(value, list | tuple) else (value,)
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"{name} has masked entries; leave them out, as with .compressed(), or fill them with .filled()."
        )
    try:
        found = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; give every row the same length.") from None
    return _from_objects(name, found) if found.dtype == object else found


def _from_objects(name: str, found: np.ndarray) -> np.ndarray:
    """Convert an array of Python objects, which is how pandas gives mixed or nullable columns."""
    items = found.ravel().tolist()
    for at, item in enumerate(items):
        if item is None or type(item).__name__ == "NAType":
            index = tuple(int(i) for i in np.unravel_index(at, found.shape))
            raise ValueError(f"{name} has missing values, the first at index {index}; drop or fill them.")
    if all(isinstance(item, numbers.Real | np.bool_) for item in items):
        return np.array(items).reshape(found.shape)
    return found


def finite(name: str, value: Any) -> np.ndarray | Array:
    """Finite real numbers. Integers become floats here, since JAX would wrap them around at 32 bits."""
    found = array(name, value)
    if found.dtype.kind in "biu":
        found = value = found.astype(float)
    if found.dtype.kind == "c":
        raise not_real(name)
    if not jnp.issubdtype(found.dtype, jnp.floating):
        raise ValueError(f"{name} must hold real numbers, not {found.dtype}; convert it first.")
    if not (good := np.isfinite(found)).all():
        at = tuple(int(i) for i in np.argwhere(~good)[0])
        raise ValueError(
            f"{name} holds NaN or infinite values, the first at index {at}; remove or replace them."
        )
    if narrowed(found) and found.size:
        peak, limits = max(found.max(), -found.min()), np.finfo(np.float32)
        if peak > float(limits.max) or 0 < peak < float(limits.tiny / limits.eps):
            raise float32_error(name, "lies outside the range of float32", "change its units")
    return value if isinstance(value, Array) else found


def not_real(name: str) -> ValueError:
    return ValueError(
        f"{name} must hold real numbers, not complex ones. Only the arms of lpa.arms.hermitian, and matrices "
        "that go with them, may be complex."
    )


def on_device(values: Any) -> Array:
    """Like `jnp.asarray`, but without compiling a copy for each new shape."""
    return (
        jax.device_put(np.array(values, values.dtype.newbyteorder("=")))
        if isinstance(values, np.ndarray) and is_untraced()
        else jnp.asarray(values)
    )


def narrowed(values: Any) -> bool:
    """Whether JAX will store these float64 values in float32."""
    return values.dtype == np.float64 and jax.dtypes.canonicalize_dtype(np.float64) == np.float32


def float32_error(name: str, cause: str, remedy: str) -> ValueError:
    return ValueError(
        f'{name} {cause}, in which JAX computes unless you call jax.config.update("jax_enable_x64", True). '
        f"Do that, or {remedy}."
    )


def check_variation(name: str, values: Any) -> None:
    """Refuse numbers that vary too little around their mean for float32 to keep the differences."""
    if not narrowed(values):
        return
    deviation, error = values.std(), (values - values.astype(np.float32)).std()
    if _FLOAT64_NOISE * np.abs(values.mean()) < deviation < error / _MAX_ROUNDING_SHARE:
        cause = f"varies by {deviation:.2g} around {values.mean():.6g}, too little for float32"
        raise float32_error(name, cause, "subtract the common level")


def check_features(name: str, values: Any) -> None:
    """Refuse features whose offsets are so large that float32 would lose one of their directions."""
    if not narrowed(values):
        return
    features = values.reshape(len(values), -1)
    peaks = np.abs(features).max(axis=0)
    if np.any((peaks > 0) & (peaks < np.finfo(np.float32).tiny / np.finfo(np.float32).eps)):
        raise float32_error(name, "has a feature outside the range of float32", "change its units")
    level, deviation = np.abs(features.mean(axis=0)), features.std(axis=0)
    if not np.any((deviation > _FLOAT64_NOISE * level) & (level > _OFFSET_RATIO * deviation)):
        return
    peaks = np.where(peaks > 0, peaks, 1)
    _, sizes, directions = np.linalg.svd(features / peaks, full_matrices=False)
    errors = np.linalg.norm((features - features.astype(np.float32)) / peaks @ directions.T, axis=0)
    lost = (errors > _MAX_ROUNDING_SHARE * sizes) | (sizes < 8 * np.finfo(np.float32).eps * sizes[0])
    if np.any(lost & (sizes > _FLOAT64_NOISE * sizes[0])):
        cause = "has features whose offsets hide their differences from float32"
        raise float32_error(name, cause, "centre the features, before taking any powers or products of them")
