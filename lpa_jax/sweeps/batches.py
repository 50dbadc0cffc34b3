"""One function of a key, compiled for batches of a fixed size on every device of every host."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lpa_jax import _checks as check
from lpa_jax._compiler import on_cpu
from lpa_jax._jax import typed_key
from lpa_jax.linalg.routes import IN_PLACE
from lpa_jax.sweeps.footprint import decomposition_work, peak_bytes

_CPU_MEMORY = 2**26
"""The default budget of a CPU device. Larger batches only fall out of the cache."""
_THREEFRY = "threefry2x32"


@functools.cache
def _shardings() -> tuple[NamedSharding, NamedSharding]:
    """For an array with a row for each lane, and for one that every device has whole."""
    mesh = Mesh(np.array(jax.devices()), ("lanes",))
    return NamedSharding(mesh, PartitionSpec("lanes")), NamedSharding(mesh, PartitionSpec())


def key_words(key: Array) -> np.ndarray:
    """A Threefry key's data. Under `vmap`, others give a key's numbers by its place in the batch."""
    key = typed_key(key)
    words = np.asarray(jax.random.key_data(key))
    if str(jax.random.key_impl(key)) == _THREEFRY:
        return words
    folded = functools.reduce(jax.random.fold_in, words, jax.random.key(0, impl=_THREEFRY))
    return np.asarray(jax.random.key_data(folded))


def by_lane(rows: Any, width: int) -> Any:
    """Host arrays with a row for each lane, padded with the last to `width` lanes on each device."""

    def place(array: np.ndarray) -> Array:
        return _place(
            array[np.minimum(np.arange(width * jax.device_count()), len(array) - 1)], _shardings()[0]
        )

    return jax.tree.map(place, rows)


def to_all(values: Any) -> Any:
    """Host arrays that every lane shares."""
    return jax.tree.map(lambda value: _place(np.asarray(value), _shardings()[1]), values)


def _place(array: np.ndarray, sharding: NamedSharding) -> Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def from_first_host(array: np.ndarray) -> np.ndarray:
    """The first process's array of integers that are not negative. The hosts may differ in their devices."""
    if jax.process_count() == 1:
        return array
    own = array.astype(np.int32) * (jax.process_index() == 0)
    rows = _place(np.broadcast_to(own, (jax.device_count(), *own.shape)), _shardings()[0])
    return np.asarray(jax.jit(_largest_row, out_shardings=_shardings()[1])(rows))


def _largest_row(rows: Array) -> Array:
    return rows.max(axis=0)


class Program:
    """`trial(fold_in(key, seed), own, shared)` for many seeds. `own` differs from lane to lane.

    The constructor takes one lane's arguments, or their shapes, and traces the trial once. With `gather`,
    every host gets all results; without it, they stay on their devices, to be another program's `own`.
    """

    def __init__(self, trial: Callable[..., Any], own: Any, shared: Any, gather: bool = True) -> None:
        lane, self._batch = _stages(
            trial if isinstance(trial, Hashable) else functools.partial(trial), gather
        )
        self._arguments = np.zeros(2, np.uint32), np.uint32(0), own, shared
        traced = lane.trace(*_abstract(self._arguments))
        self.result = traced.out_info
        self.lane_bytes = max(64, peak_bytes(traced.jaxpr.jaxpr))
        self._lane_work = decomposition_work(traced.jaxpr.jaxpr)
        self._compiled: dict[int, Callable[..., Any]] = {}

    def widest(self, memory: int | None = None) -> int:
        """The most lanes that fit in `memory` bytes on one device; at least one."""
        check.fits("One seed of this trial", self.lane_bytes // 8, np.uint8, "make the problem smaller")
        if memory is None:
            memory = _CPU_MEMORY if on_cpu() else check.device_memory() // 2
        lanes = memory // self.lane_bytes
        if self._lane_work and on_cpu() and jax.local_device_count() > 1:
            lanes = min(lanes, (IN_PLACE - 1) // self._lane_work)  # see `linalg.routes` for the deadlock
        return max(1, lanes)

    def prepare(self, width: int, options: dict[str, Any]) -> Callable[[], None]:
        """Lower the program for this width. Calling the result compiles it, in any thread."""
        if width in self._compiled:
            return lambda: None
        words, seed, own, shared = self._arguments
        seeds, own = _abstract((seed, own), width * jax.device_count())
        lowered = self._batch.lower(_abstract(words), seeds, own, _abstract(shared))
        return lambda: self._compiled.update({width: lowered.compile(options)})

    def launch(self, words: Array, seeds: Array, own: Any, shared: Any) -> Any:
        """Start a batch. `seeds` and `own` come from `by_lane` or a program, and the rest from `to_all`."""
        return self._compiled.get(len(seeds) // jax.device_count(), self._batch)(words, seeds, own, shared)


def _abstract(values: Any, lanes: int | None = None) -> Any:
    """The shapes of shared values or, given their number, of values with a row for each lane."""
    rows, sharding = ((), _shardings()[1]) if lanes is None else ((lanes,), _shardings()[0])

    def shape(value: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (*rows, *value.shape), jax.dtypes.canonicalize_dtype(value.dtype), sharding=sharding
        )

    return jax.tree.map(shape, values)


@functools.lru_cache(maxsize=16)
def _stages(trial: Callable[..., Any], gather: bool) -> tuple[Any, Any]:
    """One lane and the whole batch, jitted. They are kept so that a second sweep compiles nothing."""

    @jax.jit
    def lane(words: Array, seed: Array, own: Any, shared: Any) -> Any:
        return trial(jax.random.fold_in(jax.random.wrap_key_data(words, impl=_THREEFRY), seed), own, shared)

    split, whole = _shardings()
    sharded = functools.partial(jax.shard_map, mesh=split.mesh, check_vma=False)
    one = sharded(lane, in_specs=whole.spec, out_specs=whole.spec)  # traced in the same setting, so only once
    specs = whole.spec, split.spec, split.spec, whole.spec
    batch = sharded(jax.vmap(lane, (None, 0, 0, None)), in_specs=specs, out_specs=split.spec)
    # A single host reads the results from its devices, with no collective.
    return jax.jit(one), jax.jit(batch, out_shardings=whole if gather and jax.process_count() > 1 else split)


def even_width(lanes: int, widest: int, devices: int) -> int:
    """The width, at most `widest`, that covers `lanes` in the fewest batches with the least padding."""
    batches = -(-lanes // (widest * devices))
    return -(-lanes // (batches * devices))
