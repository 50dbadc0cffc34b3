"""Run a study's launches on batches of seeds, of a width that suits the device and the clock."""

import collections
import concurrent.futures
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lpa_jax import _compiler
from lpa_jax.studies import layout, trials
from lpa_jax.studies.description import MEASURES, Study
from lpa_jax.studies.schedule import Launch, Schedule
from lpa_jax.studies.store import Chunk
from lpa_jax.sweeps.batches import by_lane, even_width, from_first_host, key_words, to_all

_CPU_LANES = {"bandit": 16, "recovery": 256, "design": 32, "search": 1}
"""The widest useful batch on a CPU core: beyond it, the seeds' states fall out of the cache."""
_CPU_WORK = 2 * 10**8
"""The rounds or samples in a batch on a CPU core: a few minutes' work at most."""
_LITTLE_WORK, _SAMPLE_BYTES = 2**31, 1000
"""Optimising does not pay for a program that touches fewer bytes in all. Each sample counts as the second."""
_FIRST_LANES, _SHORT_BATCH = 256, 15.0
"""An accelerator starts this wide, and widens fourfold while a batch takes fewer seconds than this."""


def widest(schedule: Schedule) -> int:
    return min(launch.program.widest() for launch in schedule.launches)


def planned_width(study: Study, schedule: Schedule) -> int:
    """The lanes on each device in the first batch."""
    if not _compiler.on_cpu():
        return even_width(study.seeds, min(widest(schedule), _FIRST_LANES), jax.device_count())
    work = sum(map(_work, schedule.launches))
    # Planned for a pair of cores whatever their number, so that results do not depend on it.
    return even_width(
        study.seeds, max(1, min(widest(schedule), _CPU_LANES[study.task], _CPU_WORK // work)), 2
    )


def _work(launch: Launch) -> int:
    if isinstance(launch.stage, trials.Play):
        return launch.stage.horizon
    if isinstance(launch.stage, trials.Opening):
        return int(launch.numbers["horizon"])
    if isinstance(launch.stage, trials.Sampling):
        return launch.stage.n
    return launch.earlier[-1].stage.n if isinstance(launch.stage, trials.Estimation) else 1


def batches(study: Study, schedule: Schedule, seeds: np.ndarray, width: int) -> Iterator[Chunk]:
    """The results for these seeds, a batch at a time."""
    words, devices = to_all(key_words(jax.random.key(study.seed, impl="threefry2x32"))), jax.device_count()
    while len(seeds):
        _compile(study, schedule, width)
        batch, seeds, start = seeds[: width * devices], seeds[width * devices :], time.monotonic()
        chunk = _one_batch(study, schedule, words, batch, width)
        quick = time.monotonic() - start < _SHORT_BATCH
        yield chunk
        if not _compiler.on_cpu() and len(seeds) > 8 * width * devices:  # else compiling again would not pay
            width = int(
                from_first_host(np.array(min(4 * width, max(width, widest(schedule))) if quick else width))
            )


def _compile(study: Study, schedule: Schedule, width: int) -> None:
    by_program = collections.defaultdict(list)
    for launch in schedule.launches:
        by_program[launch.program].append(launch)
    with concurrent.futures.ThreadPoolExecutor(jax.local_device_count()) as pool:  # XLA releases the GIL
        jobs = [pool.submit(each.prepare(width, _options(study, uses))) for each, uses in by_program.items()]
        for job in jobs:
            job.result()


def _options(study: Study, launches: list[Launch]) -> dict[str, Any]:
    """For the program of these launches: compile it quickly, unless it will run for long."""
    if not _compiler.on_cpu():
        return _compiler.supported({"xla_gpu_exclude_nondeterministic_ops": True})
    first = launches[0]
    runs = study.seeds * sum(max(1, len(launch.cells)) for launch in launches)
    plays = isinstance(first.stage, trials.Play | trials.Finish)
    samples = 0 if isinstance(first.stage, trials.Opening) else _work(first)
    brief = (
        not plays
        and study.task != "search"
        and runs * (first.program.lane_bytes + _SAMPLE_BYTES * samples) < _LITTLE_WORK
    )
    # The programs are compiled side by side, so nothing is gained by splitting each.
    options = {
        "xla_backend_optimization_level": int(study.optimize > 0 and not brief),
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    if study.optimize == 2 and plays and _is_sequential(first):
        # XLA's default of 256-bit vectors leaves half of an AVX-512 unit idle.
        return _compiler.supported({**options, "xla_cpu_prefer_vector_width": 512})
    return _compiler.supported({**options, **_compiler.QUICK})


def _is_sequential(launch: Launch) -> bool:
    return isinstance(launch.stage, trials.Play) or launch.earlier[-1].program.result.phase.react is not None


def _one_batch(study: Study, schedule: Schedule, words: jax.Array, seeds: np.ndarray, width: int) -> Chunk:
    recorded = [0, *map(MEASURES.index, study.measures)]
    shape = len(seeds), len(layout.curves(study)), len(schedule.xs)
    values, converged = np.empty((*shape, len(recorded)), study.dtype), np.empty(shape, bool)
    lanes = by_lane(seeds.astype(np.uint32), width)
    results: dict[Launch, Any] = {}
    uses = collections.Counter(each for launch in schedule.launches for each in launch.earlier)
    for launch in schedule.launches:
        earlier = tuple(results[each] for each in launch.earlier)
        result = launch.program.launch(words, lanes, earlier, to_all(launch.numbers))
        uses.subtract(launch.earlier)
        results = {each: kept for each, kept in {**results, launch: result}.items() if uses[each]}
        if launch.cells:
            point, row, column = np.array(launch.cells).T
            values[:, row, column] = np.asarray(result.values)[: len(seeds), point][..., recorded]
            converged[:, row, column] = np.asarray(result.converged)[: len(seeds), point]
    return Chunk(seeds, values[..., 0], converged, values[..., 1:])
