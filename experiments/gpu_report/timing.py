"""Compiling work for the default device, and timing it there."""

import time

import jax
import numpy as np

from lpa_jax.sweeps import devices
from lpa_jax.sweeps.batches import Program, key_words
from lpa_jax.sweeps.effort import Effort
from lpa_jax.sweeps.stage import compile_together

_ENOUGH_SECONDS, _MOST_LAPS, _LONG_LAP = 0.1, 100, 2.0


def timed(run):
    """The results of `run()`, and its best time.

    The first lap also loads the kernels. That adds little to a long lap, so a long one is not repeated.
    """
    laps = []
    while not laps or (laps[0] < _LONG_LAP and sum(laps[1:]) < _ENOUGH_SECONDS and len(laps) < _MOST_LAPS):
        start = time.perf_counter()
        results = jax.block_until_ready(run())
        laps.append(time.perf_counter() - start)
    return results, min(laps)


def outcome(values):
    """The mean of the seeds' results, by which the report sees that two programs do the same work."""
    values = np.asarray(values, float)
    return {"mean": values.mean().item(), "standard_error": (values.std() / len(values) ** 0.5).item()}


def over_seeds(trial, inputs, options=None):
    """Compile `trial(key, *row)` for the rows of `inputs`, as `sweep` would. The result times that batch."""
    width = len(inputs[0])
    program = Program(lambda key, row, shared: trial(key, *row), tuple(rows[0] for rows in inputs), ())
    suited = Effort(width, repeatable=False).options
    compile_together(program.stages(width, lambda stage: suited(stage) | (options or {})))

    def measure():
        words = devices.to_all(key_words(jax.random.key(1)))
        seeds, rows = devices.seeds_by_lane(np.arange(width), width), devices.by_lane(inputs, width)
        results, seconds = timed(lambda: program.launch(words, seeds, rows, ()))
        return {"seconds": seconds, **outcome(np.asarray(results)[:width])}

    return measure


def on_arrays(function, arrays, options=None):
    """Compile `function(*arrays)` at full precision. The result times it."""
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=devices.whole()) for array in arrays]
    with jax.default_matmul_precision("highest"):
        program = jax.jit(function).lower(*shapes).compile(options or None)

    def measure():
        placed = jax.device_put(arrays, devices.whole())
        return {"seconds": timed(lambda: program(*placed))[1]}

    return measure
