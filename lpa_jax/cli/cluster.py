"""Joining a job of several processes, each with the GPUs that the scheduler meant for it."""

import os
import re
from collections.abc import Mapping

_CHOSEN_ELSEWHERE = "JAX_LOCAL_DEVICE_IDS", "OMPI_COMM_WORLD_LOCAL_RANK"
"""With one of these, the user or `mpirun` has placed the process, whatever Slurm's variables say."""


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
    # That service would catch SIGTERM and keep the process running.
    jax.config.update("jax_enable_preemption_service", False)
    gpus = gpus_of_slurm_task(os.environ)
    if gpus is not None and len(gpus) == _visible_gpus(os.environ) and _tasks_on_this_node(os.environ) > 1:
        # Slurm hides the tasks' GPUs from each other, and NCCL fails if it tries to map a neighbour's memory.
        # The tasks exchange only their results, which may as well go through the host.
        os.environ.setdefault("NCCL_P2P_DISABLE", "1")
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            local_device_ids=gpus,
            cluster_detection_method=None if detect else "deactivate",
            coordinator_bind_address=coordinator if local else None,
        )
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"Could not join the job ({error}). Outside a cluster that JAX detects, "
            "give --coordinator HOST:PORT, --processes and --process-id."
        ) from error


def gpus_of_slurm_task(environment: Mapping[str, str]) -> list[int] | None:
    """This task's GPUs, numbered among those that it sees; `None` unless `srun` started it with GPUs.

    JAX would give task i of a node its GPU i. That leaves GPUs idle if the node has fewer tasks, and fails
    if Slurm shows each task only its own.
    """
    visible = _visible_gpus(environment)
    if not visible or "SLURM_STEP_TASKS_PER_NODE" not in environment:
        return None
    if any(name in environment for name in _CHOSEN_ELSEWHERE):
        return None
    # Only `sbatch` and `salloc` pass this request on. It may name a type, as in "h100:2".
    asked = sum(int(each.split(":")[-1]) for each in environment.get("SLURM_GPUS_PER_TASK", "0").split(","))
    on_the_node = int(environment.get("SLURM_GPUS_ON_NODE", visible))
    share = min(visible, asked or max(1, on_the_node // _tasks_on_this_node(environment)))
    # If the task sees only its own share, the remainder is zero.
    first = int(environment["SLURM_LOCALID"]) % (visible // share) * share
    return list(range(first, first + share))


def _visible_gpus(environment: Mapping[str, str]) -> int:
    if "CUDA_VISIBLE_DEVICES" not in environment:  # as with --gpu-bind=none
        return int(environment.get("SLURM_GPUS_ON_NODE", 0))
    return len([name for name in environment["CUDA_VISIBLE_DEVICES"].split(",") if name])


def _tasks_on_this_node(environment: Mapping[str, str]) -> int:
    """Slurm lists the tasks of all nodes, with "4(x2),3" for 4, 4 and 3."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
    tasks = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
    return tasks[int(environment["SLURM_NODEID"])]
