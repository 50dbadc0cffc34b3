"""The JAX settings that the command makes, and that the library never does."""

import contextlib
import gc
import os
import re
import warnings
from pathlib import Path
from typing import Any

from lpa_jax._files import locked
from lpa_jax._machine import cores

_CACHE_BYTES = 2**30
_GC_THRESHOLD = 50_000
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")
_MISSING_ACCESS_TIME = re.compile(r"Error writing persistent compilation cache entry .*-atime")


def start_jax(devices: int | None = None, own_code: bool = False, alone: bool = True) -> None:
    """Turn on the compilation cache and, if asked, split the CPU into `devices`. The user's settings win.

    A job of several processes gets no cache by default. Only process 0 would write it, and on a rerun the
    others would wait in vain for that one to compile with them.
    """
    use_one_blas_thread()
    if own_code:
        # Spare threads in XLA's pool slow the loops, but keep a user's decompositions from deadlocking it.
        os.environ.setdefault("PJRT_NPROC", str(max(devices or 0, cores()) + 2))
    import jax

    if alone and jax.config.values["jax_compilation_cache_dir"] is None:
        # With a home that is read-only or has no locks, the command runs without a cache.
        with contextlib.suppress(OSError):
            jax.config.update("jax_compilation_cache_dir", str(_own_cache()))
            if jax.config.values["jax_compilation_cache_max_size"] == -1:
                jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not own_code:
        trace_quickly()
    if (cache := jax.config.values["jax_compilation_cache_dir"]) is not None:
        _replace_damaged_entries(Path(cache))
        # JAX keeps access times only for a bounded cache.
        if jax.config.values["jax_compilation_cache_max_size"] != -1:
            _restore_access_times(Path(cache))
    if devices is not None:
        # This fails if a program that has started JAX calls the command.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", devices)


def use_one_blas_thread() -> None:
    """OpenBLAS's threads would only compete with XLA's. Call this before SciPy is loaded."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def trace_quickly() -> None:
    """Speed up tracing.

    This records no source locations, which only profilers read, and collects garbage less often.
    """
    import jax

    gc.set_threshold(_GC_THRESHOLD)
    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        jax.config.update("jax_traceback_in_locations_limit", 0)


def _own_cache() -> Path:
    import platformdirs

    home = platformdirs.user_cache_path("lpa_jax", ensure_exists=True)
    # lpa_jax 0.1 kept its entries here, without access times, so JAX could never evict them.
    for entry in home.glob("*-cache"):
        entry.unlink(missing_ok=True)
    (home / "programs").mkdir(exist_ok=True)
    # JAX locks a bounded cache. Where the file system cannot, it makes a marker file instead, and after a
    # kill every later compilation would wait for that.
    with contextlib.suppress(BlockingIOError), locked(home / ".lock"):
        pass
    return home / "programs"


def _replace_damaged_entries(cache: Path) -> None:
    """Delete a cache entry when JAX warns that it is damaged.

    JAX never overwrites one, but stores a missing one anew.
    """
    show = warnings.showwarning

    def on_warning(message: Any, *details: Any, **more: Any) -> None:
        if _MISSING_ACCESS_TIME.match(str(message)):  # Another process was killed while it wrote an entry.
            return _restore_access_times(cache)
        if not (damaged := _UNREADABLE.match(str(message))):
            return show(message, *details, **more)
        # The warning names only the function, so all its entries go.
        for entry in cache.glob(f"{damaged[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = on_warning
    warnings.filterwarnings("always", _UNREADABLE.pattern)


def _restore_access_times(cache: Path) -> None:
    """Give every cache entry its file of access time.

    If one is missing, as after a kill, JAX stores nothing more.
    """
    for entry in cache.glob("*-cache"):
        with contextlib.suppress(OSError):
            if not (record := entry.with_name(entry.name.removesuffix("cache") + "atime")).exists():
                record.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))


def start_jax_on_the_cpu() -> None:
    """`start_jax` for a command whose work is small loops in float64, which suit no accelerator.

    Merely starting one would take three quarters of a GPU's memory, or lock other processes out of a TPU.
    """
    start_jax()
    import jax

    jax.config.update("jax_platforms", "cpu")


def default_devices() -> int | None:
    """One CPU device for each core, since XLA does not spread a loop of small steps over cores by itself."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return None
    return cores()
