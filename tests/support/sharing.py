"""A plugin that lets test modules share their compiled programs.

A program is shared within one process, for as long as JAX's caches hold it. So modules that use the same
shapes run one after another on one worker, and the caches are cleared only when they must be.
"""

import gc
from pathlib import Path

import jax
import pytest
from xdist.scheduler import LoadScopeScheduling

# A module belongs to the first group that has the start of its path. Any other module stands alone.
# The groups start in this order, the slow ones first, so that the workers finish together.
GROUPS = {
    "policies": ("policies/", "bandits/test_simulation"),
    "tables": (
        "tables/",
        "automatic/",
        "cli/test_counts",
        "cli/test_design_and_estimate",
        "cli/test_next",
        "cli/test_rates",
        "fitting/test_cut",
    ),
    "estimators": ("estimators/", "fitting/", "test_families"),
    "designs": ("design/", "arms/", "live/", "test_checks", "test_status"),
    "manual": ("project/test_manual",),
    "parts": ("parts/", "bandits/"),
    "studies": ("studies/",),
    "processes": ("cli/test_processes",),
    "units": ("project/test_units",),
    "lowering": ("project/test_lowering",),
    "testing": ("testing/",),
}

# Linux allows a process 65,530 memory maps, and a program takes up to several hundred. Counting them is slow,
# so they are counted only after every so many programs.
MAPS, MOST_MAPS, PROGRAMS_BETWEEN_COUNTS = Path("/proc/self/maps"), 55_000, 20

COMPILED = []
"""The names of all programs that this process has compiled or read from the cache."""
COUNTED_AT = pytest.StashKey[int]()


def _note_compilation(event, duration, **more):
    if event.endswith("backend_compile_duration"):
        COMPILED.append(more["fun_name"])


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def group_of(test):
    """The name of a test's group, or else the path of its module."""
    path = test.partition("::")[0].removeprefix("tests/")
    return next((name for name, starts in GROUPS.items() if path.startswith(starts)), path)


class ByGroup(LoadScopeScheduling):
    def _split_scope(self, nodeid):
        return group_of(nodeid)


def pytest_xdist_make_scheduler(config, log):
    """Replaces the mode "load", which `-n` implies. The other values of `--dist` keep their meaning."""
    if config.option.dist != "load":
        return None
    config.option.loadscopereorder = False  # xdist would start the groups that have the most tests.
    return ByGroup(config, log)


def pytest_collection_modifyitems(config, items):
    """Puts the groups in their order, if there are several workers."""
    if hasattr(config, "workerinput"):
        places = {name: place for place, name in enumerate(GROUPS)}
        items.sort(key=lambda item: places.get(group_of(item.nodeid), len(places)))


def _clear_caches():
    gc.unfreeze()
    jax.clear_caches()
    _freeze()


def _freeze():
    """Python's collector does not scan again what is alive now."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _start_of_a_module(request):
    """Clears the caches if the maps cannot be counted, or if full tests run, which compile any number."""
    if request.config.option.markexpr != "not full" or not MAPS.exists():
        _clear_caches()
    else:
        _freeze()


def pytest_runtest_setup(item):
    """Clears the caches before the process runs out of memory maps."""
    stash = item.config.stash
    if MAPS.exists() and len(COMPILED) >= stash.get(COUNTED_AT, 0) + PROGRAMS_BETWEEN_COUNTS:
        stash[COUNTED_AT] = len(COMPILED)
        if MAPS.read_bytes().count(b"\n") > MOST_MAPS:
            _clear_caches()
