"""Random words for long streams of samples: Threefry-2x32, as in JAX, with its rounds written out.

On a CPU, JAX runs the rounds as a loop over whole arrays, and throws away half of each result. Written out,
they fuse into one vectorised loop, and both words of a result are used.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from lpa_jax._fusion import materialised
from lpa_jax._jax import typed_key

THREEFRY = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_MIN_FAST_NORMALS = 128
"""Smaller draws of normal numbers are left to `jax.random.normal`."""
_FIRST_STREAM = 2**31
"""The high counter word of the first stream.

JAX's own counters stay far below it, so a stream never repeats the bits of a key that is split from the same
key.
"""


def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """The 20 rounds of Salmon, Moraes, Dror and Shaw (2011), for a key of two words and a counter."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = jnp.broadcast_arrays(high + keys[0], low + keys[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            turned = lax.shift_left(b, np.uint32(bits)), lax.shift_right_logical(b, np.uint32(32 - bits))
            b = lax.bitwise_xor(a, lax.bitwise_or(*turned))
        a, b = lax.add(a, keys[group % 3]), lax.add(b, keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def _is_threefry(key: Array) -> bool:
    return str(jax.random.key_impl(key)) == THREEFRY


def stream_key(key: Array) -> Array:
    """The two words that seed the streams of a JAX key of any generator."""
    key = typed_key(key)
    return jax.random.key_data(key) if _is_threefry(key) else jax.random.bits(key, (2,), jnp.uint32)


def words(key: Array, count: int, n: int) -> list[Array]:
    """Draw `count` arrays of n random 32-bit words from a `stream_key`.

    A larger n extends the same arrays.
    """
    streams = [np.uint32(_FIRST_STREAM + i) for i in range(-(-count // 2))]
    return materialised([word for stream in streams for word in _stream(key, stream, n)][:count])


@jax.jit(static_argnums=2)
def _stream(key: Array, number: Array, n: int) -> tuple[Array, Array]:
    return threefry(key, number, jnp.arange(n, dtype=jnp.uint32))


def words_for_a_normal(dtype: DTypeLike) -> int:
    return np.dtype(dtype).itemsize // 4


def normal(parts: list[Array], dtype: DTypeLike) -> Array:
    """Standard normal numbers from random words, by the inverse distribution function."""
    digits = jnp.finfo(dtype).nmant
    cell = (parts[0] >> max(0, 32 - digits)).astype(jnp.int32 if digits < 32 else dtype).astype(dtype)
    if digits > 32:
        cell = cell * 2.0 ** (digits - 32) + (parts[1] >> (64 - digits)).astype(dtype)
    # The midpoints of equal cells are exact and symmetric about zero, and none is ±1.
    return 2**0.5 * lax.erf_inv((cell + (0.5 - 2.0 ** (digits - 1))) * 2.0 ** (1 - digits))


def fine_uniform(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """Uniform numbers from two random words each. Near zero, they are 2⁻⁶⁴ apart in any dtype."""
    return (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32


def signed_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform numbers U with 64 random bits, given as U below a half and as U − 1 above it.

    A float has its digits next to zero, so this form resolves chances far below its rounding error at both
    ends. For a Threefry key, the leading bits are those of `jax.random.uniform`.
    """
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    first, low = materialised(_stream(stream_key(key), np.uint32(0), math.prod(shape)))
    high = first ^ low if dtype == np.float32 else first
    is_upper = high >= np.uint32(2**31)
    # Flipping every bit turns U into 1 − U.
    distance = fine_uniform(jnp.where(is_upper, ~high, high), jnp.where(is_upper, ~low, low), dtype)
    return jnp.where(is_upper, -distance, distance).reshape(shape)


def as_jax_normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`jax.random.normal`, up to rounding. A large float32 draw uses `threefry`, which is faster on a CPU."""
    key, n = typed_key(key), math.prod(shape)
    is_usual = _is_threefry(key) and jax.threefry_partitionable.value
    if (
        not is_usual
        or jax.dtypes.canonicalize_dtype(dtype) != np.float32
        or not _MIN_FAST_NORMALS <= n < 2**31
    ):
        return jax.random.normal(key, shape, dtype)
    bits = materialised(jnp.bitwise_xor(*_stream(jax.random.key_data(key), np.uint32(0), n)))
    uniform = lax.bitcast_convert_type((bits >> 9) | np.float32(1).view(np.uint32), np.float32) - 1
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    numbers = np.float32(2**0.5) * lax.erf_inv(lax.max(lowest, uniform * (1 - lowest) + lowest))
    return materialised(numbers).reshape(shape)
