"""Run a study's launches on batches of seeds, whose width suits the device's memory."""

import collections
import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lpa_jax import _compiler
from lpa_jax.studies import layout, playing, reuse, trials
from lpa_jax.studies.description import MEASURES, Study
from lpa_jax.studies.schedule import Launch, Schedule
from lpa_jax.studies.store import Chunk
from lpa_jax.sweeps import devices, sizing
from lpa_jax.sweeps.batches import key_words
from lpa_jax.sweeps.effort import Effort
from lpa_jax.sweeps.stage import compile_together

_CPU_LANES = {"bandit": 16, "recovery": 256, "design": 32, "search": 1}
"""The widest useful batch on a CPU core: beyond it, the seeds' states fall out of the cache."""
_CPU_WORK = 2 * 10**8
"""The rounds or samples in a batch on a CPU core: a few minutes' work at most."""
_ACCELERATOR_WORK, _FILLING_LANES = 3 * 10**10, 4096
"""The same for an accelerator, since a kill loses the batch in progress.

It never narrows a batch below `_FILLING_LANES`: fewer lanes would leave the device idle, and take as long.
"""
_TUNING_BATCHES = 4
"""A run with up to this many times its tuning's seeds keeps the tuning's batch width, which is compiled
already.
"""


def widest(schedule: Schedule) -> int:
    return min(launch.program.widest(sizing.budget().aim) for launch in schedule.launches)


def _widest_useful(study: Study, schedule: Schedule) -> int:
    """The most lanes that a batch should have on each device, whatever its memory."""
    work = sum(map(_work, schedule.launches))
    if _compiler.on_cpu():
        return max(1, min(_CPU_LANES[study.task], _CPU_WORK // work))
    return max(_FILLING_LANES, _ACCELERATOR_WORK // work)


def planned_width(study: Study, schedule: Schedule) -> int:
    """The lanes on each device in the first batch, unless the compiled programs need too much memory."""
    seeds = study.seeds
    if any(method.tuned for method in study.methods) and seeds <= _TUNING_BATCHES * study.tuning_seeds:
        seeds = study.tuning_seeds
    # A CPU's width is planned for two cores whatever their number, so that the results do not depend on it.
    count = 2 if _compiler.on_cpu() else jax.device_count()
    return sizing.even_width(seeds, min(widest(schedule), _widest_useful(study, schedule)), count)


def _work(launch: Launch) -> int:
    if isinstance(launch.stage, playing.Play):
        return launch.stage.horizon
    if isinstance(launch.stage, playing.Opening):
        return int(launch.numbers["horizon"])
    if isinstance(launch.stage, trials.Sampling):
        return launch.stage.n
    return launch.earlier[-1].stage.n if isinstance(launch.stage, trials.Estimation) else 1


def batches(
    study: Study, schedule: Schedule, seeds: np.ndarray, width: int, known: reuse.KnownScores
) -> Iterator[Chunk]:
    """The results for these seeds, a batch at a time."""
    words = devices.to_all(key_words(jax.random.key(study.seed, impl="threefry2x32")))
    compile_for, allowed = functools.partial(_compile, study, schedule), sizing.budget()
    # A CPU keeps its planned width, on which the rounding depends.
    ceiling = width if _compiler.on_cpu() else _widest_useful(study, schedule)
    if len(seeds):
        width = sizing.compiled_width(len(seeds), width, ceiling, compile_for, allowed)
    while len(seeds):
        batch = seeds[: width * jax.device_count()]
        try:
            chunk = _one_batch(study, schedule, words, batch, width, known)
        except sizing.OutOfMemory as error:
            width, _ = sizing.within_budget(sizing.halved(width, error), compile_for, allowed)
            continue
        seeds = seeds[len(batch) :]
        yield chunk


def seconds_per_round(study: Study, schedule: Schedule) -> dict[str, float]:
    """For each method that has run: the time of one seed's round, with its design and without compiling."""
    assert study.problem is not None and study.problem.horizon is not None

    def with_dependencies(launch: Launch) -> set[Launch]:
        return {launch}.union(*map(with_dependencies, launch.earlier))

    costs = {}
    for launch in schedule.launches:
        seconds = sum(
            each.seconds for each in with_dependencies(launch) if not isinstance(each.stage, trials.Instance)
        )
        for _, row, _ in launch.cells if np.isfinite(seconds) else ():
            costs[study.methods[row].name] = seconds / study.problem.horizon
    return costs


def compile_first_batch(study: Study, schedule: Schedule) -> None:
    """Compile ahead of time. An error is ignored here, since `batches` meets it again and handles it."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        _compile(study, schedule, planned_width(study, schedule))


def _compile(study: Study, schedule: Schedule, width: int) -> int:
    """Compile every program for this width, and give the most bytes that a batch then holds on a device."""
    launches = collections.Counter(launch.program for launch in schedule.launches)
    effort = Effort(study.seeds, repeatable=True, most=study.optimize, runs_once=True)
    compile_together(
        stage
        for program, count in launches.items()
        for stage in program.stages(width, effort._replace(launches=count).options)
    )
    memory, held, peak = {each: each.memory(width) for each in launches}, 0, 0
    for launch, finished in _with_finished(schedule.launches):
        held += memory[launch.program].results
        peak = max(peak, held + memory[launch.program].scratch)
        held -= sum(memory[each.program].results for each in finished)
    return peak


def _with_finished(launches: list[Launch]) -> Iterator[tuple[Launch, set[Launch]]]:
    """Each launch, with the earlier ones whose results no launch after it needs."""
    uses = collections.Counter(each for launch in launches for each in launch.earlier)
    for launch in launches:
        uses.subtract(launch.earlier)
        yield launch, {each for each in launch.earlier if not uses[each]}


def _one_batch(
    study: Study,
    schedule: Schedule,
    words: jax.Array,
    seeds: np.ndarray,
    width: int,
    known: reuse.KnownScores,
) -> Chunk:
    batch = study.seed, width, seeds.tobytes()
    scored = known.of(batch, schedule.launches)
    results = _launched(
        reuse.still_needed(schedule.launches, scored), words, seeds, width, bool(study.standings)
    )
    for launch in (each for each in results if each.cells):
        scored[launch] = devices.to_host(results[launch])
        known.keep(batch, launch, scored[launch])

    # A stage of estimation scores every built-in measure, so that studies can share it.
    columns = (
        [*MEASURES, *(name for name in study.recorded if ":" in name)]
        if study.task == "recovery"
        else ["", *study.recorded]
    )
    recorded = [0, *map(columns.index, study.recorded)]
    shape = len(seeds), len(layout.curves(study)), len(schedule.xs)
    values, converged = np.empty((*shape, len(recorded)), study.dtype), np.empty(shape, bool)
    for launch, scores in scored.items():
        point, row, column = np.array(launch.cells).T
        values[:, row, column] = scores.values[: len(seeds), point][..., recorded]
        converged[:, row, column] = scores.converged[: len(seeds), point]
    return Chunk(seeds, values[..., 0], converged, values[..., 1:])


def _launched(
    launches: list[Launch], words: jax.Array, seeds: np.ndarray, width: int, timed: bool
) -> dict[Launch, Any]:
    """The results, on the devices, of those launches that no later one has used."""
    results: dict[Launch, Any] = {}
    with sizing.memory_watched():
        lanes = devices.seeds_by_lane(seeds, width)
        for launch, finished in _with_finished(launches):
            earlier = tuple(results[each] for each in launch.earlier)
            numbers, start = devices.to_all(launch.numbers), time.perf_counter()
            results[launch] = launch.program.launch(words, lanes, earlier, numbers)
            jax.block_until_ready(results[launch] if launch.cells or timed else None)
            launch.seconds = min(launch.seconds, (time.perf_counter() - start) / len(seeds))
            for each in finished:
                del results[each]
    return results
