"""One function of a key, run as stages on batches of a fixed size, on every device of every host."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core

from lpa_jax import _checks as check
from lpa_jax import _compiler
from lpa_jax._content import Content, bytes_of
from lpa_jax._fingerprint import fingerprint
from lpa_jax._jax import typed_key
from lpa_jax._random import THREEFRY
from lpa_jax.linalg.routes import THREAD_POOL_THRESHOLD
from lpa_jax.sweeps import devices
from lpa_jax.sweeps.cutting import Piece, copying, cut
from lpa_jax.sweeps.footprint import decomposition_work, lane_bytes, peak_bytes, size_of
from lpa_jax.sweeps.stage import Layout, Stage, stage_of
from lpa_jax.sweeps.tracing import trace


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


class Memory(NamedTuple):
    """The compiler's count for one batch on one device, in bytes."""

    scratch: int
    results: int


class _Step(NamedTuple):
    """A stage, with the variables of this trial that it reads and writes."""

    stage: Stage
    inputs: list[core.Var]
    outputs: list[core.Var]
    finished: frozenset[core.Var] = frozenset()
    """The variables that nothing needs after it."""


class Program:
    """`trial(fold_in(key, seed), own, shared)`, as stages that are compiled for a batch of seeds.

    A lane is one row of the batch, and the width is the number of lanes on each device. `own` differs from
    lane to lane, and `shared` does not.

    The constructor takes one lane's arguments, or their shapes, and traces the trial as it is now. Results
    stay on their devices, where they can be another program's `own`. With `with_reports` they are a pair,
    whose second part lists the statuses that the trial's calls have reported.
    """

    def __init__(self, trial: Callable[..., Any], own: Any, shared: Any, with_reports: bool = False) -> None:
        def lane(words: Array, seed: Array, own: Any, shared: Any) -> Any:
            return trial(seed_key(words, seed), own, shared)

        shapes = jax.tree.map(_shape, (np.zeros(2, np.uint32), np.uint32(0), own, shared))
        self.traced, self.result = trace(lane, *shapes)
        self._trial = cut(self.traced, with_reports)
        if with_reports:
            reports = self._trial.results[len(self.traced.out_avals) :]
            self.result = self.result, [_shape(var.aval) for var in reports]
        self._seeds, *self._own = self._trial.arguments[1 : 2 + len(jax.tree.leaves(own))]

        self.whole = whole = self._trial.whole()
        """The equations that the results need, with the closed-over arrays as further arguments."""
        by_lane = {self._seeds, *self._own}
        self.lane_bytes = max(64, lane_bytes(whole, [var in by_lane for var in whole.invars]))
        """The bytes that each further lane adds, estimated from the jaxpr."""
        self._bytes_alone = peak_bytes(whole)
        self._lane_work = decomposition_work(whole)
        self._plans: dict[int, list[_Step]] = {}
        """The steps that compute a batch, by its width."""

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """Of what it computes from which arrays, or `None` if its jaxpr does not show all of that."""
        return fingerprint(Content(self.whole), *map(bytes_of, self._trial.constants.values()))

    def widest(self, memory: int) -> int:
        """An estimate of the most lanes that fit in `memory` bytes on one device; at least one."""
        check.fits_in_memory(
            "One seed of this trial", self._bytes_alone // 8, np.uint8, "make the problem smaller"
        )
        return self.safe(max(1, memory // self.lane_bytes))

    def safe(self, width: int) -> int:
        """`width`, or less if the trial's own calls of LAPACK could then deadlock; see `linalg.routes`."""
        if self._lane_work and _compiler.on_cpu() and jax.local_device_count() > 1:
            return min(width, max(1, (THREAD_POOL_THRESHOLD - 1) // self._lane_work))
        return width

    def stages(self, width: int, options: Callable[[core.Jaxpr], dict[str, Any]]) -> Iterator[Stage]:
        """Lower the stages for this width, one by one. They must be compiled before a launch.

        `options` gives the compiler's options for a stage's jaxpr, as `Effort.options` does.
        """
        rows = dict.fromkeys([*self._trial.arguments, *self._trial.constants], 1)
        rows |= dict.fromkeys([self._seeds, *self._own], width)
        seeded, steps = {self._seeds, *self._own}, []

        def step(piece: Piece, least_rows: int = 1) -> Stage:
            inputs, outputs = list(piece.jaxpr.invars), cast(list[core.Var], piece.jaxpr.outvars)
            is_seeded = not seeded.isdisjoint(inputs)
            # A study's width is planned for two cores, so on many cores some devices are left without seeds.
            skips_idle = is_seeded and _compiler.on_cpu() and devices.mesh().size > 2
            inputs += [self._seeds] * skips_idle
            layout = Layout(tuple(rows[var] for var in inputs), least_rows, skips_idle)
            stage = stage_of(piece, layout, options(piece.jaxpr))
            rows.update(zip(outputs, stage.rows, strict=True))
            seeded.update(outputs if is_seeded else ())
            steps.append(_Step(stage, inputs, outputs))
            return stage

        yield from map(step, self._trial.pieces)
        # Every result gets a row for each lane.
        results = self._trial.results
        if narrow := [var for var in dict.fromkeys(results) if rows[var] < width]:
            yield step(copying(narrow), least_rows=width)
        self._plans[width] = _with_finished(steps, results)

    def memory(self, width: int) -> Memory:
        """The memory that a compiled width needs. If the backend does not count it, this is the estimate."""
        sizes, peak = {}, 0
        for step in self._plans[width]:
            if step.stage.scratch_bytes is None:
                return Memory(width * self.lane_bytes, 0)
            for var, rows in zip(step.outputs, step.stage.rows, strict=True):
                sizes[var] = rows * size_of(var.aval)
            peak = max(peak, sum(sizes.values()) + step.stage.scratch_bytes)
            sizes = {var: size for var, size in sizes.items() if var not in step.finished}
        results = sum(sizes.values())
        return Memory(peak - results, results)

    def launch(self, words: Array, seeds: Array, own: Any, shared: Any) -> Any:
        """Start a batch of a compiled width. Its arguments come from `devices`, or from another program."""
        arguments = jax.tree.leaves((words, seeds, own, shared))
        values = dict(zip(self._trial.arguments, arguments, strict=True)) | self._constants
        for step in self._plans[len(seeds) // devices.mesh().size]:
            made = step.stage.compiled(*(values[var] for var in step.inputs))
            values.update(zip(step.outputs, map(devices.well_split, made), strict=True))
            for var in step.finished:
                del values[var]
        results = [values[var] for var in self._trial.results]
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    @functools.cached_property
    def _constants(self) -> dict[core.Var, Array]:
        return {var: devices.constant(value, var.aval) for var, value in self._trial.constants.items()}


def seed_key(words: Array, seed: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl=THREEFRY), seed)


def _shape(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype, True))


def _with_finished(steps: list[_Step], results: list[core.Var]) -> list[_Step]:
    needed, marked = set(results), []
    for step in reversed(steps):
        marked.append(step._replace(finished=frozenset({*step.inputs, *step.outputs} - needed)))
        needed.update(step.inputs)
    return marked[::-1]
