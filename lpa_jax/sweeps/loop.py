"""The batch loop of sweeps and studies: it computes the lanes that some tables lack."""

import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lpa_jax.sweeps import devices, sizing
from lpa_jax.sweeps.batches import Program
from lpa_jax.sweeps.effort import Effort
from lpa_jax.sweeps.launches import Launch, compile_for, with_earlier, with_finished
from lpa_jax.sweeps.table import Table

_SEARCHED_AT_ONCE = 2**14
"""How many lanes are searched at a time for those that are missing."""


class Batching(NamedTuple):
    """How launches are to be compiled and run."""

    width: int
    """The lanes on each device, unless the compiled programs need too much memory."""
    ceiling: int
    """The most lanes to which that may grow, if they need little."""
    efforts: Mapping[Program, Effort]
    budget: sizing.Budget
    timed: bool = False
    """Whether to wait for each launch, and note its `seconds`."""


class _Started(NamedTuple):
    table: Table
    lanes: np.ndarray
    results: Any


def fill(
    tables: Sequence[Table], words: np.ndarray, batching: Batching
) -> Iterator[tuple[Table, np.ndarray]]:
    """Compute what the tables lack, a batch at a time, and give the lanes that each has just gained.

    All tables have the same shape. `words` are those of the key.
    """
    if not (unfinished := [table for table in tables if not table.done.all()]):
        return
    launches = with_earlier(table.launch for table in unfinished)
    compiling = functools.partial(compile_for, launches, batching.efforts)
    lanes = int(np.count_nonzero(_lacking(unfinished)))
    width = sizing.compiled_width(lanes, batching.width, batching.ceiling, compiling, batching.budget)
    while True:
        try:
            for table, batch, results in _finished(_started(unfinished, words, width, batching.timed)):
                yield table, table.take_batch(batch, devices.to_host(results))
            return
        except sizing.OutOfMemory as error:
            width, _ = sizing.within_budget(sizing.halved(width, error), compiling, batching.budget)


def _finished(started: Iterator[_Started]) -> Iterator[_Started]:
    """Each launch once it has ended. The next one runs while the host copies and stores its results."""
    with sizing.memory_watched():
        running = next(started, None)
    while running is not None:
        with sizing.memory_watched():
            finished, running = running, next(started, None)
            jax.block_until_ready(finished.results)
        yield finished


def _started(tables: list[Table], words: np.ndarray, width: int, timed: bool) -> Iterator[_Started]:
    """Start the launches of one batch after another, and give those that have a table."""
    everywhere = devices.to_all(words)
    for lanes in _batches(_lacking(tables), width * jax.device_count()):
        wanted = {table.launch: table for table in tables if not table.done.flat[lanes].all()}
        seeds, points = np.divmod(lanes, tables[0].launch.points)
        on_devices = devices.seeds_by_lane(seeds, width)
        results: dict[Launch, Any] = {}
        for launch, finished in with_finished(with_earlier(wanted)):
            start = time.perf_counter()
            with jax.debug_nans(False):  # A stage may return NaN on purpose.
                results[launch] = launch.start(everywhere, on_devices, points, results)
            if timed:
                jax.block_until_ready(results[launch])
                launch.seconds = min(launch.seconds, (time.perf_counter() - start) / len(lanes))
            if launch in wanted:
                yield _Started(wanted[launch], lanes, results[launch])
            for each in finished:
                del results[each]


def _lacking(tables: list[Table]) -> np.ndarray:
    """For each lane, whether any table lacks it."""
    return ~functools.reduce(np.logical_and, (table.done for table in tables)).ravel()


def _batches(lacking: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """The lanes that are marked, `size` at a time. A list of them all could outweigh the results."""
    lanes, window = np.zeros(0, int), max(size, _SEARCHED_AT_ONCE)
    for start in range(0, len(lacking), window):
        lanes = np.concatenate([lanes, start + np.flatnonzero(lacking[start : start + window])])
        while len(lanes) >= size:
            yield lanes[:size]
            lanes = lanes[size:]
    if len(lanes):
        yield lanes
