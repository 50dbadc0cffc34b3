"""One trial compiled for batches of a fixed size, on every device of every host."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lpa_jax import _checks as check
from lpa_jax._jax import typed_key
from lpa_jax.linalg.kernels import IN_PLACE
from lpa_jax.studies.footprint import decomposition_work, peak_bytes

_CPU_MEMORY = 2**26
"""The default budget of a CPU device. Larger batches only fall out of the cache."""


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


class Program:
    """`trial(fold_in(key, seed), **parameters)` for `width` lanes on each device at a time."""

    def __init__(self, trial: Callable[..., Any], key: Array, parameters: Mapping[str, np.ndarray]) -> None:
        self._split = NamedSharding(Mesh(np.array(jax.devices()), ("lanes",)), PartitionSpec("lanes"))
        key = typed_key(key)
        self._key = _place(np.asarray(jax.random.key_data(key)), self._split.update(spec=PartitionSpec()))
        lane, self._run = _stages(trial, jax.random.key_impl(key), self._split)
        one = {name: jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for name, v in parameters.items()}
        traced = lane.trace(self._key, jax.ShapeDtypeStruct((), np.uint32), one)
        self.lane_bytes = max(64, peak_bytes(traced.jaxpr.jaxpr))
        self._lane_work = decomposition_work(traced.jaxpr.jaxpr)

    def widest(self, memory: int | None = None) -> int:
        """The most lanes that fit in `memory` bytes on one device; at least one."""
        check.fits("One seed of this trial", self.lane_bytes // 8, np.uint8, "make the problem smaller")
        if memory is None:
            memory = _CPU_MEMORY if on_cpu() else check.device_memory() // 2
        lanes = memory // self.lane_bytes
        if self._lane_work and on_cpu() and jax.local_device_count() > 1:
            lanes = min(lanes, (IN_PLACE - 1) // self._lane_work)  # see `linalg.kernels` for the deadlock
        return max(1, lanes)

    def prepare(self, width: int, options: dict[str, Any]) -> Callable[[], None]:
        """Lower the program for batches with no parameters. Calling the result compiles it, in any thread."""
        seeds = _place(np.zeros(width * jax.device_count(), np.uint32), self._split)
        lowered = self._run.lower(self._key, seeds, {})

        def finish() -> None:
            try:
                self._run = lowered.compile(options)
            except jax.errors.JaxRuntimeError:  # the options only tune speed, and XLA's come and go
                self._run = lowered.compile()

        return finish

    def launch(self, seeds: np.ndarray, values: Mapping[str, np.ndarray], width: int) -> Callable[[], Any]:
        """Start up to `width` lanes on each device. Calling the result waits for them."""
        lanes = np.minimum(np.arange(width * jax.device_count()), len(seeds) - 1)  # pad with the last
        inputs = jax.tree.map(
            lambda x: _place(x[lanes], self._split), (seeds.astype(np.uint32), dict(values))
        )
        results = self._run(self._key, *inputs)
        return lambda: jax.tree.map(lambda x: np.asarray(x)[: len(seeds)], results)


@functools.lru_cache(maxsize=16)
def _stages(trial: Callable[..., Any], generator: Any, split: NamedSharding) -> tuple[Any, Any]:
    """One lane and the whole batch, jitted. They are kept so that a second sweep compiles nothing."""

    @jax.jit
    def lane(key: Array, seed: Array, values: dict[str, Array]) -> Any:
        return trial(jax.random.fold_in(jax.random.wrap_key_data(key, impl=generator), seed), **values)

    whole, sharded = PartitionSpec(), functools.partial(jax.shard_map, mesh=split.mesh, check_vma=False)
    one = sharded(lane, in_specs=whole, out_specs=whole)  # traced in the same setting, so only once
    batch = sharded(
        jax.vmap(lane, (None, 0, 0)), in_specs=(whole, split.spec, split.spec), out_specs=split.spec
    )
    # Every host gets all results. A single host reads them from its devices, with no collective.
    return jax.jit(one), jax.jit(
        batch, out_shardings=split.update(spec=whole) if jax.process_count() > 1 else split
    )


def _place(array: np.ndarray, sharding: NamedSharding) -> Array:
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def even_width(lanes: int, widest: int, devices: int) -> int:
    """The width, at most `widest`, that covers `lanes` in the fewest batches with the least padding."""
    batches = -(-lanes // (widest * devices))
    return -(-lanes // (batches * devices))
