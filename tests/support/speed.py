"""A plugin with the settings of XLA, JAX and Python that make tracing and compiling cheaper."""

import functools
import gc
import os
import tempfile
from unittest import mock

import jax
import pytest
from jax.extend import source_info_util

# The tests are small and many, so compiling is most of their time. Subprocesses inherit these settings.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
# An unknown flag is fatal and a private name may move, so these are set only for the version that has them.
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # These passes only move operations or share them among threads. The ones that change rounding stay on.
    os.environ["XLA_FLAGS"] += (
        " --xla_disable_hlo_passes="
        "while-loop-invariant-code-motion,while-loop-constant-sinking,reshape-mover,cpu-parallel-task-assigner"
    )
    # A loop over small arrays becomes one kernel, which compiles faster than one kernel for each operation.
    os.environ["XLA_FLAGS"] += " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000"
    # This process has one device, so there is nothing to partition. Subprocesses keep the default.
    jax.config.update("jax_use_shardy_partitioner", False)
    # A new MLIR context costs more than lowering a small program does, so all programs here share one.
    # MLIR lets several threads work in a context, as a study's compiling threads do.
    from jax._src.interpreters import mlir

    mlir.make_ir_context = functools.cache(mlir.make_ir_context)
# The package asks for this precision, and JAX compiles a function again under each setting. With one setting
# throughout, it compiles once. On a CPU the setting changes no result.
jax.config.update("jax_default_matmul_precision", "highest")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# The workers share a new compilation cache. LPA_TEST_CACHE names a lasting one, which speeds up later runs.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="lpa-test-cache-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("LPA_TEST_CACHE", _cache.name)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
# Within one run, only the subprocesses repeat each other's programs often enough to gain from the cache.
jax.config.update("jax_enable_compilation_cache", "LPA_TEST_CACHE" in os.environ)
# Each worker has one core. There XLA's own threads would only wait for each other. XLA compiles on another
# thread, so a worker is also pinned to its core, whose caches then stay warm.
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if os.environ.get("PYTEST_XDIST_WORKER_COUNT") == str(len(_CORES)):
    os.sched_setaffinity(0, [_CORES[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(_CORES)]])
jax.config.update("jax_cpu_enable_async_dispatch", False)
with mock.patch.dict(os.environ, PJRT_NPROC="1"):
    jax.devices()
gc.set_threshold(50_000)
jax.config.update("jax_traceback_in_locations_limit", 0)


_ANYWHERE = source_info_util.current().traceback


def _with_a_large_frame(function):
    return function()


_with_a_large_frame.__code__ = _with_a_large_frame.__code__.replace(co_stacksize=2**17)


def pytest_runtest_setup(item):
    """Runs the test under a frame so large that Python sets a megabyte aside for the frames above it.

    Otherwise Python maps and unmaps 16 kB whenever its stack crosses the end of a block, which tracing does
    thousands of times a second.
    """
    item.runtest = functools.partial(_with_a_large_frame, item.runtest)


@pytest.fixture(autouse=True)
def _one_source_location(request):
    """Gives all traced operations one location, since JAX would record pytest's deep stack for each."""
    with source_info_util.user_context(None if request.node.get_closest_marker("lines") else _ANYWHERE):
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
