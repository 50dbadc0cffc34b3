"""One function of a key, compiled for batches of a fixed size on every device of every host."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from lpa_jax import _checks as check
from lpa_jax._compiler import lowering_with, on_cpu
from lpa_jax._jax import typed_key, zeros_in_shape_of
from lpa_jax._random import THREEFRY
from lpa_jax.linalg.routes import THREAD_POOL_THRESHOLD
from lpa_jax.sweeps import devices
from lpa_jax.sweeps.footprint import decomposition_work, lane_bytes, peak_bytes


def key_words(key: Array) -> np.ndarray:
    """The two words of a Threefry key made from `key`.

    Under `vmap`, the numbers of other generators depend on a key's place in the batch.
    """
    key = typed_key(key)
    words = np.asarray(jax.random.key_data(key))
    if str(jax.random.key_impl(key)) == THREEFRY:
        return words
    folded = functools.reduce(jax.random.fold_in, words, jax.random.key(0, impl=THREEFRY))
    return np.asarray(jax.random.key_data(folded))


def hashable(trial: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, in a form by which its compiled program can be looked up."""
    return trial if isinstance(trial, Hashable) else functools.partial(trial)


class Memory(NamedTuple):
    """The compiler's count for one batch on one device, in bytes."""

    scratch: int
    results: int


class Program:
    """`trial(fold_in(key, seed), own, shared)`, compiled for a batch of seeds.

    A lane is one row of the batch, and the width is the number of lanes on each device. `own` differs from
    lane to lane, and `shared` does not.

    The constructor takes one lane's arguments, or their shapes, and traces the trial once. Results stay on
    their devices, where they can be another program's `own`.
    """

    def __init__(self, trial: Callable[..., Any], own: Any, shared: Any) -> None:
        lane, self._batch = _stages(hashable(trial), devices.mesh())
        self._arguments = np.zeros(2, np.uint32), np.uint32(0), own, shared
        traced = lane.trace(*_abstract(self._arguments))
        self.result, jaxpr = traced.out_info, traced.jaxpr.jaxpr
        varies = [False, True] + [True] * len(jax.tree.leaves(own)) + [False] * len(jax.tree.leaves(shared))
        self.lane_bytes = max(64, lane_bytes(jaxpr, varies))
        """The bytes that each further lane adds, estimated from the jaxpr."""
        self._bytes_alone = peak_bytes(jaxpr)
        self._lane_work = decomposition_work(jaxpr)
        self._compiled: dict[int, Any] = {}

    def widest(self, memory: int) -> int:
        """An estimate of the most lanes that fit in `memory` bytes on one device; at least one."""
        check.fits_in_memory(
            "One seed of this trial", self._bytes_alone // 8, np.uint8, "make the problem smaller"
        )
        return self.safe(max(1, memory // self.lane_bytes))

    def safe(self, width: int) -> int:
        """`width`, or less if the trial's own calls of LAPACK could then deadlock; see `linalg.routes`."""
        if self._lane_work and on_cpu() and jax.local_device_count() > 1:
            return min(width, max(1, (THREAD_POOL_THRESHOLD - 1) // self._lane_work))
        return width

    def lowered(self, width: int) -> jax.stages.Lowered:
        words, seed, own, shared = self._arguments
        seeds, own = _abstract((seed, own), width * devices.mesh().size)
        return self._batch.lower(_abstract(words), seeds, own, _abstract(shared))

    def prepare(self, width: int, options: dict[str, Any]) -> Callable[[], None]:
        """Lower the program for this width. Calling the result compiles it, in any thread."""
        if width in self._compiled:
            return lambda: None
        with lowering_with(options):
            lowered = self.lowered(width)
        return lambda: self._compiled.update({width: lowered.compile(options or None)})

    def memory(self, width: int) -> Memory:
        """The memory that a compiled width needs. If the backend does not count it, this is the estimate."""
        counted = self._compiled[width].memory_analysis()
        if counted is None:
            return Memory(width * self.lane_bytes, 0)
        return Memory(counted.temp_size_in_bytes, counted.output_size_in_bytes)

    def launch(self, words: Array, seeds: Array, own: Any, shared: Any) -> Any:
        """Start a batch of a compiled width. Its arguments come from `devices`, or from another program."""
        return self._compiled[len(seeds) // devices.mesh().size](words, seeds, own, shared)


def _abstract(values: Any, lanes: int | None = None) -> Any:
    """The shapes of shared values or, given their number, of values with a row for each lane."""
    rows, sharding = ((), devices.whole()) if lanes is None else ((lanes,), devices.split())

    def shape(value: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            (*rows, *value.shape), jax.dtypes.canonicalize_dtype(value.dtype), sharding=sharding
        )

    return jax.tree.map(shape, values)


@functools.lru_cache(maxsize=16)
def _stages(trial: Callable[..., Any], mesh: Mesh) -> tuple[Any, Any]:
    """One lane and the whole batch, jitted. They are kept so that a second sweep compiles nothing."""

    @jax.jit
    def lane(words: Array, seed: Array, own: Any, shared: Any) -> Any:
        return trial(jax.random.fold_in(jax.random.wrap_key_data(words, impl=THREEFRY), seed), own, shared)

    lanes: Callable[..., Any] = jax.vmap(lane, (None, 0, 0, None))
    if mesh.devices[0].platform == "cpu" and mesh.size > 2:
        lanes = _unless_idle(lanes)
    split, whole = PartitionSpec("lanes"), PartitionSpec()
    sharded = functools.partial(jax.shard_map, mesh=mesh, check_vma=False)
    one = sharded(lane, in_specs=whole, out_specs=whole)  # traced in the same setting, so only once
    batch = sharded(lanes, in_specs=(whole, split, split, whole), out_specs=split)
    return jax.jit(one), jax.jit(batch, out_shardings=jax.NamedSharding(mesh, split))


def _unless_idle(lanes: Callable[..., Any]) -> Callable[..., Any]:
    """Let a device skip a batch in which it has only padding.

    A study's width is planned for two cores, so on many cores some devices are left without seeds.
    """

    @functools.wraps(lanes)
    def guarded(words: Array, seeds: Array, own: Any, shared: Any) -> Any:
        busy = jax.jit(lambda: lanes(words, seeds, own, shared))
        return lax.cond(seeds[0] == devices.IDLE, lambda: zeros_in_shape_of(busy), busy)

    return guarded
