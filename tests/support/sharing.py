"""A plugin that lets test modules share their compiled programs.

A program is shared within one process, for as long as JAX's caches hold it. So modules that use the same
shapes run one after another on one worker, and the caches are cleared between such groups where possible.
"""

import gc
from pathlib import Path

import jax
import pytest
from xdist.scheduler import LoadScopeScheduling

# A module belongs to the first group that has the start of its path. Any other module stands alone.
GROUPS = {
    "tables": (
        "tables/",
        "automatic/",
        "cli/test_counts",
        "cli/test_design_and_estimate",
        "cli/test_rates",
        "fitting/test_weak_tables",
    ),
    "designs": ("design/", "arms/", "test_checks", "test_status"),
    "estimators": ("estimators/", "fitting/", "test_families"),
    "policies": ("policies/", "bandits/test_simulation"),
    "parts": ("parts/", "bandits/"),
    "studies": ("studies/",),
}

# Linux allows a process 65,530 memory maps, and each program takes some. A module adds up to 17,000. A group
# starts with more room, so that it is seldom interrupted.
MAPS = Path("/proc/self/maps")
MOST_MAPS_BEFORE_A_GROUP, MOST_MAPS_BEFORE_A_MODULE = 15_000, 35_000
LAST_GROUP = pytest.StashKey[str]()


def group_of(test):
    """The name of a test's group, or else the path of its module."""
    path = test.partition("::")[0].removeprefix("tests/")
    return next((name for name, starts in GROUPS.items() if path.startswith(starts)), path)


class ByGroup(LoadScopeScheduling):
    def _split_scope(self, nodeid):
        return group_of(nodeid)


def pytest_xdist_make_scheduler(config, log):
    """Replaces the mode "load", which `-n` implies. The other values of `--dist` keep their meaning."""
    return ByGroup(config, log) if config.option.dist == "load" else None


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs(request):
    """Clears JAX's caches if the module's programs might not fit. A full test may compile any number."""
    group, stash = group_of(request.node.nodeid), request.config.stash
    starts_a_group = group in GROUPS and group != stash.get(LAST_GROUP, None)
    limit = MOST_MAPS_BEFORE_A_GROUP if starts_a_group else MOST_MAPS_BEFORE_A_MODULE
    stash[LAST_GROUP] = group
    with_full = request.config.option.markexpr != "not full"
    if with_full or not MAPS.exists() or MAPS.read_bytes().count(b"\n") > limit:
        gc.unfreeze()
        jax.clear_caches()
    gc.collect()
    gc.freeze()  # Python's collector then does not scan what is kept again.
