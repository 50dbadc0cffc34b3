"""One stage of a trial, compiled for a batch on every device. Stages with equal contents share a program.

On a device, an array has a row for each lane, or else one row that all lanes share.
"""

import concurrent.futures
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.backend import register_backend_cache
from jax.sharding import PartitionSpec

from lpa_jax import _disk_cache, _machine
from lpa_jax._compiler import lowering_with
from lpa_jax._content import Content, may_hold_data
from lpa_jax._jax import zeros_in_shape_of
from lpa_jax.sweeps import devices
from lpa_jax.sweeps.cutting import Piece

_MAX_KEPT = 256
"""The most programs that stay in memory. Each takes up to 200 of the 65,530 maps that Linux allows."""
_MAX_COMPILER_THREADS = 16
"""The most programs that are compiled at once. Each may take some hundred megabytes."""


class Layout(NamedTuple):
    """What a stage's program depends on, beside its content."""

    rows: tuple[int, ...]
    """The rows of each input on a device."""
    least_rows: int
    """The width, if even a result that all lanes share must have a row for each. Otherwise one."""
    skips_idle: bool
    """Whether its last input is the seeds, by which a device that has only padding skips the work."""


class Stage:
    """A piece of a trial under `vmap` and `shard_map`. It is lowered at once, and compiled on request."""

    def __init__(self, piece: Piece, layout: Layout, options: dict[str, Any]) -> None:
        avals = [var.aval for var in piece.jaxpr.invars]
        avals += [jax.core.ShapedArray((), np.uint32)] * layout.skips_idle
        on_one_device = jax.make_jaxpr(_batched(piece, layout))(*_shapes(avals, layout.rows))
        self.rows: list[int] = [aval.shape[0] for aval in on_one_device.out_avals]
        """The rows of each result on a device."""
        self.may_be_stored = not on_one_device.consts and not may_hold_data(on_one_device.jaxpr)

        def run(*inputs: Array) -> list[Array]:
            return jax.core.eval_jaxpr(on_one_device.jaxpr, on_one_device.consts, *inputs)

        run.__name__, lanes, mesh = piece.name, PartitionSpec("lanes"), devices.mesh()
        sharded = jax.shard_map(run, mesh=mesh, in_specs=lanes, out_specs=lanes, check_vma=False)
        shapes = _shapes(avals, [rows * mesh.size for rows in layout.rows], devices.split())
        with lowering_with(options):
            self.lowered = jax.jit(sharded, out_shardings=devices.split()).lower(*shapes)
        self._options, self._lock = options, threading.Lock()
        self.compiled: Any = None

    def compile(self) -> None:
        with self._lock:
            if self.compiled is None:
                with _disk_cache.storing(self.may_be_stored):
                    self.compiled = self.lowered.compile(self._options or None)
                del self.lowered  # It takes more memory than the compiled program.

    @functools.cached_property
    def scratch_bytes(self) -> int | None:
        """The compiled program's temporary memory on a device, if the backend counts it."""
        counted = self.compiled.memory_analysis()
        return None if counted is None else counted.temp_size_in_bytes


@dataclasses.dataclass(frozen=True)
class _Request:
    """Two requests are equal if they give the same program."""

    content: Content
    layout: Layout
    options: tuple[tuple[str, Any], ...]
    setting: Hashable
    piece: Piece = dataclasses.field(compare=False)


def stage_of(piece: Piece, layout: Layout, options: dict[str, Any]) -> Stage:
    """The stage that any trial has made of an equal piece, or else a new one."""
    setting = devices.mesh(), jax.enable_x64.value
    return _kept_stage(_Request(Content(piece.jaxpr), layout, tuple(options.items()), setting, piece))


@functools.lru_cache(maxsize=_MAX_KEPT)
def _kept_stage(request: _Request) -> Stage:
    return Stage(request.piece, request.layout, dict(request.options))


register_backend_cache(_kept_stage, "the stages of lpa_jax")  # `jax.clear_caches` then empties it.


def compile_together(stages: Iterable[Stage]) -> None:
    """XLA releases the GIL, so the host's cores compile while this thread lowers the next stage."""
    jobs, unstored = [], []
    with concurrent.futures.ThreadPoolExecutor(min(_machine.cores(), _MAX_COMPILER_THREADS)) as pool:
        for stage in stages:
            if stage.compiled is None and stage.may_be_stored:
                jobs.append(pool.submit(stage.compile))
            elif stage.compiled is None:
                unstored.append(stage)
        for job in jobs:
            job.result()
        # While one of these compiles, nothing is stored, so they come last.
        list(pool.map(Stage.compile, unstored))


def _shapes(avals: Sequence[Any], rows: Sequence[int], sharding: Any = None) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct((count, *aval.shape), aval.dtype, sharding=sharding)
        for aval, count in zip(avals, rows, strict=True)
    ]


def _batched(piece: Piece, layout: Layout) -> Callable[..., list[Array]]:
    """The piece for the lanes of one device."""

    def lanes(*inputs: Array) -> list[Array]:
        results = _mapped(functools.partial(jax.core.eval_jaxpr, piece.jaxpr, []), inputs)
        return [x if len(x) > 1 else lax.broadcast(x[0], (layout.least_rows,)) for x in results]

    def unless_idle(*inputs: Array) -> list[Array]:
        busy, seeds = jax.jit(lambda: lanes(*inputs[:-1])), inputs[-1]
        return lax.cond(seeds[0] == devices.IDLE, lambda: zeros_in_shape_of(busy), busy)

    return unless_idle if layout.skips_idle else lanes


def _mapped(function: Callable[..., list[Array]], inputs: Sequence[Array]) -> list[Array]:
    """`vmap`, except that a result keeps one row if it depends only on inputs that have one row."""
    axes = [0 if len(x) > 1 else None for x in inputs]
    arguments = [x if len(x) > 1 else x[0] for x in inputs]
    if 0 not in axes:
        return [jax.numpy.expand_dims(x, 0) for x in function(*arguments)]
    differs: list[bool] = []

    @custom_vmap
    def noting_which_differ(results: list[Array], lane: Array) -> list[Array]:
        return results

    @noting_which_differ.def_vmap
    def rule(width: int, is_batched: list[Any], results: list[Array], lanes: Array) -> Any:
        differs.extend(is_batched[0])
        return results, is_batched[0]

    # JAX calls the rule only if it is given something that differs by lane.
    results = jax.vmap(lambda *one: noting_which_differ(function(*one), one[axes.index(0)]), axes)(*arguments)
    return [x if batched else x[:1] for x, batched in zip(results, differs, strict=True)]
