"""Which GPUs a task takes under Slurm. The variables are those that `srun` 22.05 sets."""

import os
from unittest import mock

import jax
import pytest

from lpa_jax.cli import cluster


@pytest.fixture
def joined(monkeypatch):
    """Joins a job with JAX's own call replaced. Gives the task's GPUs, and whether NCCL may map others."""
    monkeypatch.setattr(jax.distributed, "initialize", initialize := mock.Mock())
    monkeypatch.setattr(jax.config, "update", mock.Mock())

    def join(flags=(True, None, None, None), **environment):
        with mock.patch.dict(os.environ, environment, clear=True):
            cluster.join_job(*flags)
            return initialize.call_args.kwargs["local_device_ids"], os.environ.get("NCCL_P2P_DISABLE") != "1"

    return join


def srun(tasks, visible, local, node=0, **more):
    names = "SLURM_STEP_TASKS_PER_NODE", "CUDA_VISIBLE_DEVICES", "SLURM_LOCALID", "SLURM_NODEID"
    given = zip(names, (tasks, visible, local, node), strict=True)
    return {name: str(value) for name, value in given if value is not None} | more


@pytest.mark.parametrize(
    ("environment", "gpus", "maps_others"),
    [
        pytest.param(srun("4(x2)", "0,1,2,3", 2), [2], True, id="a task for each GPU"),
        pytest.param(srun("1(x2)", "0,1,2,3", 0, 1), [0, 1, 2, 3], True, id="a task for each node"),
        pytest.param(srun("1", "GPU-a1,GPU-b2", 0), [0, 1], True, id="GPUs by their names"),
        pytest.param(srun("2", "4,5,6,7", 1), [2, 3], True, id="two GPUs for each task"),
        pytest.param(srun("4(x2),1", "0,1,2,3", 0, 2), [0, 1, 2, 3], True, id="unequal nodes"),
        pytest.param(srun("4", "0,1", 3), [1], True, id="more tasks than GPUs"),
        pytest.param(srun("4", "3", 3, SLURM_GPUS_PER_TASK="1"), [0], False, id="--gpus-per-task=1"),
        pytest.param(srun("2", "0,1", 1, SLURM_GPUS_PER_TASK="h100:2"), [0, 1], False, id="with a type"),
        pytest.param(srun("2", "2,3", 1, SLURM_GPUS_ON_NODE="4"), [0, 1], False, id="with no sbatch"),
        pytest.param(srun("2", None, 1, SLURM_GPUS_ON_NODE="4"), [2, 3], True, id="--gpu-bind=none"),
        pytest.param(srun("4", "0", 3), [0], False, id="--gpu-bind=single:1"),
    ],
)
def test_a_task_takes_its_share_of_the_gpus_that_it_sees(environment, gpus, maps_others, joined):
    assert joined(**environment) == (gpus, maps_others)
    assert joined((False, "localhost:8476", 8, 0), **environment) == (gpus, maps_others)


@pytest.mark.parametrize(
    "environment",
    [
        {},
        {"CUDA_VISIBLE_DEVICES": "0,1"},
        srun("4", "", 1),
        srun("1", "0,1", 0, JAX_LOCAL_DEVICE_IDS="1"),
        srun("1", "0,1", 0, OMPI_COMM_WORLD_LOCAL_RANK="1"),
    ],
)
def test_any_other_process_is_left_to_jax(environment, joined):
    assert joined(**environment) == (None, True)


def test_the_users_setting_for_nccl_wins(joined):
    assert joined(**srun("4", "3", 3, NCCL_P2P_DISABLE="0")) == ([0], True)
