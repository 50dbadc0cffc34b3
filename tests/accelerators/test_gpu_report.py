"""Every program of `make gpu-report` compiles for the H100 at its full size."""

import contextlib
import os
import pkgutil
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest
from targets import MEMORY, OPTIONS

from lpa_jax.sweeps import devices

sys.path.append(str(Path(__file__).parents[2] / "experiments/gpu_report"))
from run import PIECES

pytestmark = pytest.mark.parametrize("chip", ["H100"])
NOT_COMPILED_BY_XLA_FOR_THE_CARD = "numba", "design_on_one_core", "recovery"


def processor_seconds():
    """Those of all threads, and of the assembler's processes."""
    return sum(os.times()[:4])


class NoDevice(Exception):
    """The work has compiled, and asks for the device to run on."""


@pytest.fixture
def programs(chip, as_default_device, monkeypatch):
    """The programs that have been compiled for the chip."""
    compiled, compile_lowered = [], jax.stages.Lowered.compile

    def compile_for_the_chip(lowered, options=None):
        compiled.append(compile_lowered(lowered, OPTIONS[chip] | (options or {})))
        return compiled[-1]

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_for_the_chip)
    return compiled


@pytest.mark.parametrize("name", [name for name in PIECES if name not in NOT_COMPILED_BY_XLA_FOR_THE_CARD])
def test_a_piece_compiles_within_the_memory(name, chip, programs, figures, monkeypatch):
    monkeypatch.setattr(devices, "to_all", mock.Mock())
    monkeypatch.setattr(devices, "seeds_by_lane", mock.Mock(side_effect=NoDevice))
    start, jobs = processor_seconds(), list(pkgutil.resolve_name(PIECES[name])(small=False))
    for job in jobs:
        jax.clear_caches()  # Jobs would otherwise share their stages.
        with pytest.raises(NoDevice) if name in ("check", "million") else contextlib.nullcontext():
            job.prepare()
    counted = [program.memory_analysis() for program in programs]
    memory = max(each.temp_size_in_bytes + each.output_size_in_bytes for each in counted)
    figures(f"report {name}", jobs=len(jobs), seconds=processor_seconds() - start, GB=memory / 1e9)
    assert len(programs) >= len(jobs)
    assert memory < MEMORY[chip] / 2


@pytest.mark.parametrize("name", ["cuda_trial", "cuda_oful"])
def test_a_numba_kernel_compiles_to_float32_in_registers(name, chip, monkeypatch):
    import cuda_peers

    cuda_peers.load_numba(simulated=False)
    from numba import cuda

    # Numba asks the device which code to make for a kernel's helper functions.
    monkeypatch.setattr(
        "numba.cuda.dispatcher.get_current_device", lambda: mock.Mock(compute_capability=(9, 0))
    )
    module, seeds = pkgutil.resolve_name(name), cuda_peers.SEEDS_IN_A_BLOCK
    kernel = module.trial_kernel(150, 3, 3, seeds) if name == "cuda_trial" else module.oful_kernel(seeds)
    ptx, _ = cuda.compile_ptx(kernel, module.SIGNATURE, fastmath=True, cc=(9, 0))
    assert ".entry" in ptx
    assert ".f64" not in ptx
    assert ".local" not in ptx
