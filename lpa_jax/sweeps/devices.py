"""Moving arrays between the hosts and the devices of a job. A batch has a row, or lane, for each seed."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

IDLE = np.uint32(2**32 - 1)
"""The seed in every lane of a device that a batch does not need."""
_BYTES_AT_ONCE = 2**24


@functools.cache
def mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("lanes",))


def split() -> NamedSharding:
    """The sharding of an array that has a row for each lane, or one for each device."""
    return NamedSharding(mesh(), PartitionSpec("lanes"))


def whole() -> NamedSharding:
    """The sharding of an array that every device holds whole."""
    return NamedSharding(mesh(), PartitionSpec())


def by_lane(rows: Any, width: int) -> Any:
    """Put host arrays on the devices, `width` rows on each. The last row is repeated as padding."""
    return jax.tree.map(lambda array: _place(_padded(array, width), split()), rows)


def seeds_by_lane(seeds: np.ndarray, width: int) -> Array:
    """Put seeds on the devices as `by_lane` does. A device that would get only padding gets `IDLE`."""
    padded = _padded(seeds.astype(np.uint32), width)
    padded[-(-len(seeds) // width) * width :] = IDLE
    return _place(padded, split())


def _padded(array: np.ndarray, width: int) -> np.ndarray:
    return array[np.minimum(np.arange(width * mesh().size), len(array) - 1)]


def to_all(values: Any) -> Any:
    """Give every device one row, which is a copy of the host's array. All of its lanes share that row."""

    def copies(value: Any) -> Array:
        return _place(np.broadcast_to(value, (mesh().size, *np.shape(value))), split())

    return jax.tree.map(copies, values)


def constant(value: Any, aval: Any) -> Array:
    """`to_all` for a value that a trial closes over, which may be a Python number or random keys."""
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(to_all(jax.random.key_data(value)), impl=jax.random.key_impl(value))
    return to_all(np.asarray(value, aval.dtype))


def well_split(array: Array) -> Array:
    """The result of a stage. If it has no elements, JAX 0.10 gives its shards the shape of the whole."""
    return array if array.size else _place(np.empty(array.shape, array.dtype), split())


def _place(array: np.ndarray, sharding: NamedSharding) -> Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def to_host(results: Any) -> Any:
    """Every lane's results, on every host. A single host reads them from its devices, with no collective."""
    if jax.process_count() > 1:
        results = jax.jit(_unchanged, out_shardings=whole())(results)
    return jax.tree.map(np.asarray, results)


def _unchanged(values: Any) -> Any:
    return values


def largest_of_hosts(array: Any) -> np.ndarray:
    """The elementwise maximum of each process's integers below 2³¹. The hosts may differ in their devices."""
    array = np.asarray(array)
    if jax.process_count() == 1:
        return array
    rows = _place(np.broadcast_to(array.astype(np.int32), (mesh().size, *array.shape)), split())
    return np.asarray(jax.jit(_largest_row, out_shardings=whole())(rows))


def _largest_row(rows: Array) -> Array:
    return rows.max(axis=0)


def from_first_host(array: np.ndarray) -> np.ndarray:
    """The first process's copy of an array of integers that are not negative."""
    return largest_of_hosts(array * (jax.process_index() == 0))


def copy_from_first_host(arrays: Sequence[np.ndarray]) -> None:
    """Overwrite these arrays with the first process's. They may have any dtype."""
    if jax.process_count() == 1:
        return
    data = np.frombuffer(bytearray().join(array.tobytes() for array in arrays), np.uint8)
    for start in range(0, len(data), _BYTES_AT_ONCE):
        data[start : start + _BYTES_AT_ONCE] = from_first_host(data[start : start + _BYTES_AT_ONCE])
    start = 0
    for array in arrays:
        array[...] = np.frombuffer(data, array.dtype, array.size, start).reshape(array.shape)
        start += array.nbytes


def is_first_host() -> bool:
    """Only the first process reads and writes a folder, so the hosts need not share a disk."""
    return jax.process_index() == 0


@contextlib.contextmanager
def refusing_together() -> Iterator[None]:
    """If the first process raises inside the block, make every other process raise too."""
    try:
        yield
    except (ValueError, OSError):
        from_first_host(np.array(0))
        raise
    if not from_first_host(np.array(1)):
        raise ValueError("Process 0 could not use the folder for the results; its message gives the reason.")
