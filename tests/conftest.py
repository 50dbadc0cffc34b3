import functools
import os
import tempfile
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
import recording
from hypothesis import settings
from jax.extend import source_info_util

from lpa_jax.cli.runtime import trace_quickly

pytest_plugins = ["sharing"]

# The tests are small and many, so compiling is most of their time. Subprocesses inherit these settings.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):  # an unknown flag is fatal, so these are set only where known
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # This process has one device, so there is nothing to partition. Subprocesses keep the default.
    jax.config.update("jax_use_shardy_partitioner", False)
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# The workers share a new compilation cache. LPA_TEST_CACHE names a lasting one, which speeds up later runs.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="lpa-test-cache-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("LPA_TEST_CACHE", _cache.name)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
# Within one run, only the subprocesses repeat each other's programs often enough to gain from the cache.
jax.config.update("jax_enable_compilation_cache", "LPA_TEST_CACHE" in os.environ)
jax.config.update("jax_enable_x64", True)
# Each worker has one core. There XLA's own threads would only wait for each other. XLA compiles on another
# thread, so a worker is also pinned to its core, whose caches then stay warm.
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if os.environ.get("PYTEST_XDIST_WORKER_COUNT") == str(len(_CORES)):
    os.sched_setaffinity(0, [_CORES[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(_CORES)]])
jax.config.update("jax_cpu_enable_async_dispatch", False)
with mock.patch.dict(os.environ, PJRT_NPROC="1"):
    jax.devices()
trace_quickly()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def _with_a_large_frame(function):
    return function()


_with_a_large_frame.__code__ = _with_a_large_frame.__code__.replace(co_stacksize=2**17)


def pytest_runtest_setup(item):
    """Runs the test under a frame so large that Python sets a megabyte aside for the frames above it.

    Otherwise Python maps and unmaps 16 kB whenever its stack crosses the end of a block, which tracing does
    thousands of times a second.
    """
    item.runtest = functools.partial(_with_a_large_frame, item.runtest)


def pytest_addoption(parser):
    parser.addoption(
        "--record", action="store_true", help="store the seeded results, and do not compare them"
    )


@pytest.fixture
def recorded(request):
    """Compares a test's arrays with those in `fixtures/recorded.json`, relative to their norms."""

    def check(*arrays, rtol=1e-7):
        if request.config.getoption("record"):
            return recording.store(request.node.nodeid, arrays)
        recording.compare(request.node.nodeid, arrays, rtol)

    return check


_ROUNDING_ERROR = jax.make_user_context()


@pytest.fixture
def coarse_eps(monkeypatch):
    """Makes the package allow for a large rounding error, which it returns. The arithmetic stays float64.

    The allowances are too small to see in float64, and in float32 they are mixed with the errors themselves.
    """
    finfo, eps = jax.numpy.finfo, 2.0**-16

    def coarse(dtype):
        limits = finfo(dtype)
        kept = {name: getattr(limits, name) for name in ("tiny", "bits", "nmant", "dtype")}
        return SimpleNamespace(eps=eps, **kept)

    monkeypatch.setattr(jax.numpy, "finfo", coarse)
    with _ROUNDING_ERROR(eps):  # This keeps the programs apart from those of the other tests.
        yield eps


@pytest.fixture(autouse=True, scope="session")
def _one_source_location():
    """Gives all traced operations one location, since JAX would record pytest's deep stack for each."""
    with source_info_util.user_context(source_info_util.current().traceback):
        yield


@pytest.fixture(scope="module")
def every_core():
    """Lets the processes that a module starts use all cores, although its worker is pinned to one."""
    if not _CORES:
        yield
        return
    pinned = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _CORES)
    yield
    os.sched_setaffinity(0, pinned)


@pytest.fixture
def rng():
    """A test's own generator. A module's `RNG` is only for the data that it makes when it is imported."""
    return np.random.default_rng(1)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, request):
    """Run `lpa` in this process, in an empty folder. Returns standard output, or with `fails` the message.

    Figures are always built. Rendering one costs more than a small study, so it needs the mark `renders`.
    """
    from lpa_jax.cli import main

    monkeypatch.chdir(tmp_path)
    if not any(map(request.node.get_closest_marker, ("renders", "full"))):
        monkeypatch.setattr("lpa_jax.plots.save", lambda figure, path: None)

    def run(*arguments, fails=False):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, run.notes = capsys.readouterr()
        assert bool(status) == fails, run.notes
        if fails:
            assert len(list(filter(None, run.notes.splitlines()))) <= 2
            assert "LPA_TRACEBACK" not in run.notes, "the error was not a foreseen one"
        return run.notes if fails else out

    return run


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: _COMPILED.append(more) if event.endswith("backend_compile_duration") else None
)


@pytest.fixture
def compilations():
    """Calls a function, and gives the names of the programs that it compiled or read from the cache."""

    def during(function):
        _COMPILED.clear()
        function()
        return [each["fun_name"] for each in _COMPILED]

    return during
