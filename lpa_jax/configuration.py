"""The JAX settings that `configure` and the command make, and that the rest of the package never does."""

import gc
import os
import warnings

import jax

from lpa_jax import _checks as check
from lpa_jax import _compiler, _disk_cache
from lpa_jax._machine import cores

_GC_THRESHOLD = 50_000
"""Tracing makes many small objects, so Python's default of 700 spends much of its time on collecting them."""


def configure(devices: int | None = None, *, cache: bool = True) -> None:
    """Give a program what the command gives itself. Call it first, before JAX computes anything.

    - The CPU is split into a device for each core, so that `sweep` uses them all.
    - The package's compiled programs are kept on disk, so that a new process compiles only what was edited.
      A program that has an array of yours built in is never stored, and nor is one from your own `jax.jit`.
    - A GPU adds in a fixed order under `sweep`, so that a run can be repeated to the last digit.

    What you have set through JAX's own environment variables stays as it is.

    Args:
        devices: The number of CPU devices: by default one for each core that this process may use.
        cache: Whether to use the disk cache. Pass `False` in a `jax.distributed` job, unless all hosts share
            its folder. Only process 0 writes it, and the others would wait for that one to compile with them.

    Examples:
        >>> lpa.configure(jax.local_device_count("cpu"), cache=False)
    """
    count = default_devices() if devices is None else check.whole("devices", devices)
    if count != 1:  # One device is JAX's own default, and is left as it is.
        add_spare_threads(count)
    if not start(count, cache=cache, own_code=True):
        message = (
            f"JAX has started already with {jax.local_device_count('cpu')} CPU devices, and cannot change to "
            f"{count}; call lpa.configure() before anything is computed."
        )
        if devices is not None:
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def start(devices: int | None, *, cache: bool, own_code: bool) -> bool:
    """Make the settings. The result is false if JAX has started with another number of CPU devices."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads would only compete with XLA's.
    gc.set_threshold(_GC_THRESHOLD)
    _compiler.repeatable_sweeps = True
    if cache:
        _disk_cache.turn_on()
    if not own_code and "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler reads them.
    if devices is None:
        return True
    try:
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        return jax.local_device_count("cpu") == devices
    return True


def add_spare_threads(devices: int | None) -> None:
    """Spare threads in XLA's pool slow the loops, but keep a user's decompositions from deadlocking it."""
    os.environ.setdefault("PJRT_NPROC", str(max(devices or 0, cores()) + 2))


def default_devices() -> int | None:
    """One CPU device for each core, since XLA does not spread a loop of small steps over cores by itself.

    It is `None` if the user has chosen a number already.
    """
    is_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    return None if is_chosen else cores()
