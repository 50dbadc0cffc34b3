"""How wide a study's batches are, and how hard its programs are optimised."""

import contextlib
from collections.abc import Iterator

import jax

from lpa_jax import _compiler
from lpa_jax.studies.description import Description
from lpa_jax.studies.schedule import Schedule
from lpa_jax.sweeps import sizing
from lpa_jax.sweeps.effort import Effort
from lpa_jax.sweeps.launches import compile_for, efforts_for, with_earlier
from lpa_jax.sweeps.loop import Batching

_CPU_LANES = {"bandit": sizing.CPU_ROUND_LANES, "recovery": 256, "design": 32, "search": 1}
"""The widest useful batch on a CPU core: beyond it, the seeds' states fall out of the cache."""
_CPU_WORK = 2 * 10**8
"""The rounds or samples in a batch on a CPU core: a few minutes' work at most."""
_ACCELERATOR_WORK = 3 * 10**10
"""The same for an accelerator, as far as that still fills it. A kill loses the batch in progress."""
_TUNING_BATCHES = 4
"""A run with up to this many times its tuning's seeds keeps the tuning's batch width, which is compiled
already.
"""


@contextlib.contextmanager
def settings_of(study: Description) -> Iterator[None]:
    """JAX's settings for a study. They hold in this thread only."""
    with jax.enable_x64(study.dtype == "float64"), jax.threefry_partitionable(True):
        yield


def batching_of(schedule: Schedule, seeds: int) -> Batching:
    """It does not depend on what is stored, so a resumed run rounds as an unbroken one does."""
    study, budget = schedule.study, sizing.budget()
    efforts = efforts_for(
        schedule.scored, Effort(seeds, repeatable=True, most=study.optimize, runs_once=True)
    )
    useful = _widest_useful(schedule)
    widest = sizing.least_of_hosts(min(useful, *(program.widest(budget.aim) for program in efforts)))
    if any(method.tuned for method in study.methods) and seeds <= _TUNING_BATCHES * study.tuning_seeds:
        seeds = study.tuning_seeds
    timed = study.reports_time
    if not _compiler.on_cpu():
        return Batching(sizing.even_width(seeds, widest, jax.device_count()), useful, efforts, budget, timed)
    # A CPU's width is planned for two cores whatever their number, so that the results do not depend on it.
    width = sizing.even_width(seeds, widest, 2)
    return Batching(width, width, efforts, budget, timed)


def _widest_useful(schedule: Schedule) -> int:
    """The most lanes that a batch should have on each device, whatever its memory."""
    work = sum(schedule.launcher.work[launch] for launch in with_earlier(schedule.scored))
    if _compiler.on_cpu():
        return max(1, min(_CPU_LANES[schedule.study.task], _CPU_WORK // work))
    return max(sizing.FILLING_LANES, _ACCELERATOR_WORK // work)


def compile_ahead(schedule: Schedule) -> None:
    """Compile in any thread. An error is ignored here, since the run meets it again and handles it."""
    with settings_of(schedule.study), contextlib.suppress(jax.errors.JaxRuntimeError):
        batching = batching_of(schedule, schedule.study.seeds)
        compile_for(with_earlier(schedule.scored), batching.efforts, batching.width)
