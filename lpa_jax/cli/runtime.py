"""The JAX settings that the command makes, and that the library never does."""

import contextlib
import os


def start_jax(devices: int | None = None, own_code: bool = False) -> None:
    """Turn on the compilation cache and, if asked, split the CPU into `devices`. The user's settings win."""
    if devices is not None:  # each core has a device of its own, so more threads would only contend
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if own_code:
        # Spare threads in XLA's pool slow the loops, but keep a user's decompositions from deadlocking it.
        os.environ.setdefault("PJRT_NPROC", str(max(devices or 0, cores()) + 2))
    import jax
    import platformdirs

    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # a read-only home only costs the speed-up
            folder = platformdirs.user_cache_path("lpa_jax", ensure_exists=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if devices is not None:
        with contextlib.suppress(RuntimeError):  # JAX is already running, when called from a program
            jax.config.update("jax_num_cpu_devices", devices)


def default_devices() -> int | None:
    """One CPU device for each core, since XLA does not spread a loop of small steps over cores by itself."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return None
    return cores()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def join_job(detect: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join a `jax.distributed` job, described by the flags or else by the cluster."""
    import jax

    given = [flag is not None for flag in (coordinator, processes, process_id)]
    if not detect and not any(given):
        return
    if not detect and not all(given):
        raise ValueError("Give --coordinator, --processes and --process-id together, or use --distributed.")
    if processes is not None and process_id is not None and process_id >= processes:
        raise ValueError(f"--process-id must be below --processes, which is {processes}.")
    local = coordinator is not None and coordinator.startswith(("localhost:", "127."))
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator if local else None
        )
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"Could not join the job ({error}). Outside a cluster that JAX detects, "
            "give --coordinator HOST:PORT, --processes and --process-id."
        ) from error
