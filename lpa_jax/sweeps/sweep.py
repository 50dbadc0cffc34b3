"""Run any pure function of a key over many seeds."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax.sweeps.batches import Program, by_lane, even_width, from_first_host, key_words, to_all
from lpa_jax.sweeps.labelled import grid_axes, named_leaves


@dataclasses.dataclass(frozen=True)
class _WithGrid:
    """Equal for equal trials, so that a second sweep finds the first one's program."""

    trial: Callable[..., Any]

    def __call__(self, key: Array, point: dict[str, Array], shared: None) -> Any:
        return self.trial(key, **point)


def sweep(
    trial: Callable[..., Any],
    key: Array,
    seeds: int,
    *,
    grid: Mapping[str, ArrayLike] | None = None,
    memory: int | None = None,
) -> Any:
    """`trial(fold_in(key, i))` for each seed i, stacked. It runs in batches on every device, compiled once.

    Results do not depend on the batch size or the number of devices and hosts, beyond rounding. In a
    `jax.distributed` job every process must make the same call, and each gets all results. Seeds that give a
    NaN, or a false field named `converged`, stay in the results and are named in a `RuntimeWarning`.

    Args:
        trial: A pure function from a key to any pytree of arrays.
        key: Random key. One of another generator than Threefry, such as `rbg`, seeds a Threefry key.
        seeds: How many seeds to run.
        grid: Values by name. Every combination is passed to `trial` as traced keyword arguments.
        memory: The bytes that a batch may use on each device: by default 64 MiB on a CPU, and half the
            memory of an accelerator.

    Returns:
        The pytree that `trial` returns, of NumPy arrays with the leading axes (seeds, *grid).

    Example:
        >>> results = lpa.sweep(lambda key, s: s * jax.random.normal(key), key, 100, grid={"s": [0, 1]})
        >>> results.shape
        (100, 2)
    """
    seeds, axes = check.whole("seeds", seeds), grid_axes(grid)
    memory = None if memory is None else check.whole("memory", memory)
    shape = (seeds, *map(len, axes.values()))
    lanes = math.prod(shape)
    adapted = _WithGrid(trial if isinstance(trial, Hashable) else functools.partial(trial))
    program, words = (
        Program(adapted, {name: axis[0] for name, axis in axes.items()}, ()),
        to_all(key_words(key)),
    )
    width = int(from_first_host(np.array(even_width(lanes, program.widest(memory), jax.device_count()))))
    step = width * jax.device_count()

    def launch(start: int) -> Any:
        seed, *at = np.unravel_index(np.arange(start, min(start + step, lanes)), shape)
        point = {name: axes[name][i] for name, i in zip(axes, at, strict=True)}
        return program.launch(words, by_lane(seed.astype(np.uint32), width), by_lane(point, width), ())

    results, running = jax.tree.map(lambda x: np.empty((lanes, *x.shape), x.dtype), program.result), launch(0)
    for start in range(0, lanes, step):
        finished = running
        if start + step < lanes:  # keep the devices busy while the host copies
            running = launch(start + step)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(finished), strict=True):
            whole[start : start + step] = np.asarray(part)[: lanes - start]
    results = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)
    _warn_of_failures(results, seeds)
    return results


def _warn_of_failures(results: Any, seeds: int) -> None:
    failed = np.zeros(seeds, bool)
    for name, leaf in named_leaves(results).items():
        if leaf.dtype == bool and name.split(".")[-1] == "converged":
            failed |= ~leaf.reshape(seeds, -1).all(axis=1)
        elif leaf.dtype.kind == "f":
            failed |= np.isnan(leaf.reshape(seeds, -1)).any(axis=1)
    if failed.any():
        which = np.flatnonzero(failed)
        listed = ", ".join(map(str, which[:20])) + (", …" if len(which) > 20 else "")
        message = f"{len(which)} of {seeds} seeds gave NaN or did not converge: {listed}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
