"""Run any pure function of a key over many seeds."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _compiler
from lpa_jax.status import Status
from lpa_jax.sweeps import devices, sizing
from lpa_jax.sweeps.batches import Program, key_words
from lpa_jax.sweeps.effort import Effort
from lpa_jax.sweeps.labelled import grid_axes, named_leaves
from lpa_jax.sweeps.nans import first_nan
from lpa_jax.sweeps.stage import compile_together


def sweep(
    trial: Callable[..., Any],
    key: Array,
    seeds: int,
    *,
    grid: Mapping[str, ArrayLike] | None = None,
    memory: int | None = None,
) -> Any:
    """`trial(fold_in(key, i))` for each seed i, stacked. It runs in batches on every device.

    Each call traces the trial as it is now, and compiles only the stages that no earlier sweep has had. So
    after an edit to an estimator, the design and the rounds are not compiled again.

    The batches are sized by the compiler's count of their memory. If a device runs out all the same, they are
    halved and the sweep goes on.

    Results do not depend on the batch size or the number of devices and hosts, beyond rounding. In a
    `jax.distributed` job every process must make the same call, and each gets all results. Seeds that give a
    NaN, or a false field named `converged`, stay in the results and are named in a `RuntimeWarning`, with the
    causes that `simulate` knows. With `jax_debug_nans`, the first NaN in the results raises
    a `FloatingPointError` that names its seed and your line.

    Args:
        trial: A pure function from a key to any pytree of arrays.
        key: Random key. One of another generator than Threefry, such as `rbg`, seeds a Threefry key.
        seeds: How many seeds to run.
        grid: Values by name. Every combination is passed to `trial` as traced keyword arguments.
        memory: The bytes that a batch may use on each device: by default about 64 MiB on a CPU, and half the
            memory of an accelerator. A batch has at least one seed.

    Returns:
        The pytree that `trial` returns, of NumPy arrays with the leading axes (seeds, *grid).

    Examples:
        >>> results = lpa.sweep(lambda key, s: s * jax.random.normal(key), key, 100, grid={"s": [0, 1]})
        >>> results.shape
        (100, 2)
    """
    seeds, axes = check.whole("seeds", seeds), grid_axes(grid)
    memory = None if memory is None else check.whole("memory", memory)
    results, statuses = run_grid(
        lambda key, point, shared: trial(key, **point), key, seeds, axes, memory=memory
    )
    _warn_of_failures(results, statuses, seeds)
    return results


def run_grid(
    trial: Callable[..., Any],
    key: Array,
    seeds: int,
    axes: dict[str, np.ndarray],
    shared: Any = (),
    memory: int | None = None,
) -> tuple[Any, list[np.ndarray]]:
    """`trial(fold_in(key, i), point, shared)` for each seed i and point of the grid, and its runs' statuses.

    `shared` is a pytree of NumPy arrays. It is data, so other values of it compile nothing.
    """
    shape = (seeds, *map(len, axes.values()))
    lanes = math.prod(shape)
    program = Program(trial, {name: axis[0] for name, axis in axes.items()}, shared, with_reports=True)
    words, everywhere, allowed = devices.to_all(key_words(key)), devices.to_all(shared), sizing.budget(memory)

    def seeds_and_points(chosen: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        seed, *at = np.unravel_index(chosen, shape)
        return seed.astype(np.uint32), {name: axes[name][i] for name, i in zip(axes, at, strict=True)}

    def launch(start: int, width: int) -> Any:
        seed, point = seeds_and_points(np.arange(start, min(start + width * jax.device_count(), lanes)))
        with jax.debug_nans(False):  # A stage may return NaN on purpose, so only the results are searched.
            return program.launch(
                words, devices.seeds_by_lane(seed, width), devices.by_lane(point, width), everywhere
            )

    results = jax.tree.map(lambda x: np.empty((lanes, *x.shape), x.dtype), program.result)
    compile_for, estimate = functools.partial(_compile, program, lanes), program.widest(allowed.aim)
    width = sizing.even_width(lanes, sizing.least_of_hosts(estimate), jax.device_count())
    done, width = 0, sizing.compiled_width(lanes, width, program.safe(lanes), compile_for, allowed)
    while done < lanes:
        try:
            for end, batch in _batches(launch, done, lanes, width):
                for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(batch), strict=True):
                    whole[done:end] = part[: end - done]
                if jax.debug_nans.value and (failed := np.flatnonzero(_has_nan(batch))).size:
                    raise _nan_error(program, key, *seeds_and_points(done + failed[0]), shared)
                done = end
        except sizing.OutOfMemory as error:
            width, _ = sizing.within_budget(sizing.halved(width, error), compile_for, allowed)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)


def _compile(program: Program, lanes: int, width: int) -> int:
    """Compile the program for this width, and give the bytes that a batch then holds on a device."""
    compile_together(program.stages(width, Effort(lanes, _compiler.repeatable_sweeps).options))
    scratch, results = program.memory(width)
    return scratch + 2 * results  # one batch's results wait while the next one runs


def _batches(
    launch: Callable[[int, int], Any], first: int, lanes: int, width: int
) -> Iterator[tuple[int, Any]]:
    """The lane at which each batch ends, and its results on the host."""
    step, running = width * jax.device_count(), None
    for start in range(first, lanes, step):
        with sizing.memory_watched():
            finished = launch(start, width) if start == first else running
            running = (
                launch(start + step, width) if start + step < lanes else None
            )  # runs while the host copies
            jax.block_until_ready(finished)
        yield min(start + step, lanes), devices.to_host(finished)


def _has_nan(results: Any) -> np.ndarray:
    """For each row of the results, whether it holds a NaN."""
    leaves = [leaf for leaf in jax.tree.leaves(results) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return np.any([np.isnan(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in leaves], axis=0)


def _nan_error(program: Program, key: Array, seed: Any, point: dict[str, Any], shared: Any) -> Exception:
    with jax.debug_nans(False):
        arguments = jax.tree.leaves((key_words(key), seed, point, shared))
        line = first_nan(program.traced, list(map(jnp.asarray, arguments)))
    at = "".join(f", {name}={value}" for name, value in point.items())
    origin = (
        "It gives none when it runs alone, so rounding decides." if line is None else f"It arose at\n  {line}"
    )
    return FloatingPointError(
        f"Seed {seed}{at} gave NaN. Its key is jax.random.fold_in(key, {seed}). {origin}"
    )


def _warn_of_failures(results: Any, statuses: list[np.ndarray], seeds: int) -> None:
    failed = np.zeros(seeds, bool) | _has_nan(results)
    for name, leaf in named_leaves(results).items():
        if leaf.dtype == bool and name.split(".")[-1] == "converged":
            failed |= ~leaf.reshape(seeds, -1).all(axis=1)
    if failed.any():
        which = np.flatnonzero(failed)
        listed = ", ".join(map(str, which[:20])) + (", …" if len(which) > 20 else "")
        message = f"{len(which)} of {seeds} seeds gave NaN or did not converge: {listed}"
        causes = {int(code) for status in statuses for code in np.unique(status[which])} - {Status.CONVERGED}
        message += "".join(
            f"\n  {Status(code).message}" for code in sorted(causes & set(Status), reverse=True)
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
