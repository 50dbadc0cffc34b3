"""Run any pure function of a key over many seeds."""

import contextlib
import functools
import itertools
import json
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _compiler
from lpa_jax._files import PathLike, write_text
from lpa_jax.sweeps import chunks, devices, sizing
from lpa_jax.sweeps.batches import Program, key_words
from lpa_jax.sweeps.effort import Effort, is_long_work
from lpa_jax.sweeps.failures import raise_at_a_nan, warn_of_failures
from lpa_jax.sweeps.keeping import OPAQUE, Keeper
from lpa_jax.sweeps.labelled import grid_axes, named_leaves, static_axes
from lpa_jax.sweeps.launches import Launch
from lpa_jax.sweeps.loop import Batching, fill
from lpa_jax.sweeps.progress import checked_progress, progress_bar
from lpa_jax.sweeps.table import Table, check_room

_MARK = "sweep.json"
_BATCHES_OF_LONG_WORK = 16
"""Progress and storing go by batch, so long work gets this many, if each still fills the devices."""


def sweep(
    trial: Callable[..., Any],
    key: Array,
    seeds: int,
    *,
    grid: Mapping[str, ArrayLike] | None = None,
    static: Mapping[str, Iterable[Any]] | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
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
        grid: Numbers by name. Every combination is passed to `trial` as traced keyword arguments.
        static: Likewise for values that shape the program: sizes, ranks, names or functions. They are passed
            as they are, and the results must have the same shapes and dtypes for all of them.
        out: A folder in which to store the results as they come. A later call runs only the seeds and points
            that it lacks. Each is stored under what was computed, so edited code or data never gets old ones.
        progress: Whether to show a progress bar. By default a terminal or a notebook gets one on long work.
        memory: The bytes that a batch may use on each device: by default about 64 MiB on a CPU, and half the
            memory of an accelerator. A batch has at least one seed.

    Returns:
        The pytree that `trial` returns, of NumPy arrays with the leading axes (seeds, *grid, *static).

    Examples:
        >>> trial = lambda key, s, n: s * jax.random.normal(key, (n,)).mean()
        >>> lpa.sweep(trial, key, 100, grid={"s": [0, 1]}, static={"n": [5, 50, 500]}, out="draws").shape
        (100, 2, 3)
    """
    seeds, axes = check.whole("seeds", seeds), grid_axes(grid)
    results, statuses = run_grid(
        lambda key, point, shared, /, **fixed: trial(key, **point, **fixed),
        key,
        seeds,
        axes,
        static=static_axes(static, axes),
        out=None if out is None else Path(out),
        progress=checked_progress(progress),
        memory=None if memory is None else check.whole("memory", memory),
    )
    warn_of_failures(results, statuses, seeds)
    return results


def run_grid(
    trial: Callable[..., Any],
    key: Array,
    seeds: int,
    axes: dict[str, np.ndarray],
    shared: Any = (),
    *,
    static: Mapping[str, list[Any]] | None = None,
    out: Path | None = None,
    progress: bool | None = None,
    memory: int | None = None,
) -> tuple[Any, list[np.ndarray]]:
    """`trial(fold_in(key, i), point, shared, **fixed)` for each seed i and point, and its runs' statuses.

    `shared` is a pytree of NumPy arrays. It is data, so other values of it compile nothing.
    """
    static, words, budget = static or {}, key_words(key), sizing.budget(memory)
    settings = [dict(zip(static, values, strict=True)) for values in itertools.product(*static.values())]
    launches = [_launch(functools.partial(trial, **fixed), axes, shared) for fixed in settings]
    widest = [launch.program.widest(budget.aim) for launch in launches]
    check_room(launches, seeds)
    results, tables = _empty_results(launches, settings, seeds)

    with _kept(out, tables, words) as keeper, progress_bar("sweep", tables, progress) as advance:
        for table, fixed, most in zip(tables, settings, widest, strict=True):
            if jax.debug_nans.value and table.done.any():
                raise_at_a_nan(table, np.flatnonzero(table.done), words, fixed)
            for _, lanes in fill([table], words, _batching(table, most, budget)):
                keeper.add(table, lanes)
                advance(len(lanes))
                if jax.debug_nans.value:
                    raise_at_a_nan(table, lanes, words, fixed)

    # A table's statuses follow the leaves of its results.
    statuses = [leaf for table in tables for leaf in table.leaves[len(jax.tree.leaves(results)) :]]
    shape = seeds, *map(len, axes.values()), *map(len, static.values())
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[3:]), results), statuses


def _launch(trial: Callable[..., Any], axes: dict[str, np.ndarray], shared: Any) -> Launch:
    own = (), {name: axis[0] for name, axis in axes.items()}
    program = Program(lambda key, own, shared: trial(key, own[1], shared), own, shared, with_reports=True)
    return Launch(program, shared, grid=axes)


def _empty_results(
    launches: list[Launch], settings: list[dict[str, Any]], seeds: int
) -> tuple[Any, list[Table]]:
    """Results with the axes (seeds, points, settings), and for each launch a table that is a view of them."""
    shapes = [launch.program.result[0] for launch in launches]
    for fixed, own in zip(settings, shapes, strict=True):
        if _outline(own) != _outline(shapes[0]):
            raise ValueError(
                f"trial returns {_outline(shapes[0])[1]} at {settings[0]}, but {_outline(own)[1]} at "
                f"{fixed}; return one structure, shape and dtype, such as an error, or run a sweep for each."
            )
    lead = seeds, launches[0].points, len(launches)
    results = jax.tree.map(lambda x: np.empty((*lead, *x.shape), x.dtype), shapes[0])
    tables = [Table.empty(launch, seeds) for launch in launches]
    for number, table in enumerate(tables):
        views = [leaf[:, :, number] for leaf in jax.tree.leaves(results)]
        table.leaves[: len(views)] = views
    return results, tables


def _outline(shapes: Any) -> tuple[Any, str]:
    arrays = (f"{name} as {x.dtype}{list(x.shape)}" for name, x in named_leaves(shapes).items())
    return jax.tree.structure(shapes), ", ".join(arrays)


def _batching(table: Table, widest: int, budget: sizing.Budget) -> Batching:
    program, lanes, count = table.launch.program, table.done.size, jax.device_count()
    ceiling = program.safe(lanes)
    if is_long_work(program.whole, lanes):
        filling = sizing.CPU_ROUND_LANES if _compiler.on_cpu() else sizing.FILLING_LANES
        ceiling = min(ceiling, max(filling, -(-lanes // (_BATCHES_OF_LONG_WORK * count))))
    width = sizing.even_width(lanes, sizing.least_of_hosts(min(widest, ceiling)), count)
    # A resumed sweep keeps the width, and so the rounding, of an unbroken one, unless few lanes are left.
    missing = max(1, lanes - int(np.count_nonzero(table.done)))
    if 2 * missing <= width * count:
        width = sizing.even_width(missing, width, count)
    return Batching(width, ceiling, {program: Effort(lanes, _compiler.repeatable_sweeps)}, budget)


@contextlib.contextmanager
def _kept(folder: Path | None, tables: list[Table], words: np.ndarray) -> Iterator[Keeper]:
    """Claim the folder, if there is one, and fill the tables from it."""
    if folder is None:
        yield Keeper(None, tables)
        return
    for table in tables:
        table.cells = table.launch.cells(words)
    if any(table.launch.fingerprint is None for table in tables):
        warnings.warn(f"The trial {OPAQUE}", RuntimeWarning, stacklevel=5)
    with contextlib.ExitStack() as stack:
        with devices.refusing_together():
            if devices.is_first_host():
                chunks.check_folder(folder, _MARK)
                if (folder / _MARK).exists():
                    chunks.read_mark(folder / _MARK)
                stack.enter_context(chunks.only_writer(folder))
                write_text(folder / _MARK, json.dumps({"format": chunks.FORMAT}) + "\n")
        keeper = stack.enter_context(Keeper(folder, tables))
        keeper.load()
        if keeper.other_cells and not any(table.done.any() for table in tables):
            logging.getLogger("lpa_jax").warning(
                "%s holds only results of other code, data or keys. They stay there, and are not used.",
                folder,
            )
        yield keeper
