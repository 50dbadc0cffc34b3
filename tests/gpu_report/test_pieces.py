"""The report's peers do the package's work, and the sides of its choices are different programs."""

import functools
import json
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import ROOT


def results(solution, inputs):
    with jax.enable_x64(False):
        keys = jax.random.split(jax.random.key(0), len(inputs[0]))
        return np.asarray(jax.jit(jax.vmap(solution))(keys, *inputs), float)


def test_the_plain_design_reaches_the_closed_form():
    import plain_estimation

    # B_min of all entries is d³, whatever weak arms stand beside them.
    entries = np.eye(9, dtype=np.float32).reshape(9, 3, 3)
    arms = np.concatenate([entries, 0.5 * entries[:4], 0.2 * (entries[:3] + entries[4:7])])
    (value,) = results(functools.partial(plain_estimation.b_min, gap=1e-4), [arms[None]])
    assert value == pytest.approx(27, rel=2e-4)


@pytest.mark.full
@pytest.mark.parametrize("name", ["trial", "fit", "oful", "lpa_estr", "lowrank_thompson"])
def test_a_plain_peer_has_the_mean_result_of_the_package(name, monkeypatch):
    import ladders

    monkeypatch.setattr(ladders, "_ladder", lambda name, solutions, inputs, *_: (solutions, inputs))
    with jax.enable_x64(False):
        solutions, inputs = getattr(ladders, name)(small=True)
    batch = inputs(4000 if name in ("trial", "fit") else 96)
    ours, *peers = (results(solution, batch) for solution in solutions.values())
    for difference in (peer - ours for peer in peers):
        assert abs(difference.mean()) < 4 * difference.std() / len(difference) ** 0.5


@pytest.mark.full
@pytest.mark.parametrize("name", ["strides", "forms_of_a_round", "sums_by_index"])
def test_the_patched_sides_of_a_choice_differ_and_the_taken_one_is_a_gpus(name, monkeypatch):
    import choices

    def lowered(function, arrays):
        return jax.jit(function).trace(*arrays).lower(lowering_platforms=("cuda",)).as_text()

    def lowered_over_seeds(solution, inputs):
        return lowered(jax.vmap(solution), (jax.random.split(jax.random.key(0), len(inputs[0])), *inputs))

    def operations(text):
        return sorted(re.findall(r"stablehlo\.\w+|dense<\d+>", text))

    monkeypatch.setattr(choices, "on_arrays", lowered)
    monkeypatch.setattr(choices, "over_seeds", lowered_over_seeds)
    with jax.enable_x64(False):
        jobs = [job for job in getattr(choices, name)(small=True) if job.prepare.func is choices._patched]
        taken, *others = (operations(job.prepare()) for job in jobs)
        unpatched = operations(choices._patched([], *jobs[0].prepare.args[1:]))
    assert [job.labels["taken"] for job in jobs] == [True] + [False] * len(others)
    assert others and taken not in others
    assert [each for each in taken if each in COSTLY] == [each for each in unpatched if each in COSTLY]


COSTLY = {f"stablehlo.{name}" for name in ("while", "reduce", "dot_general", "dynamic_update_slice", "sqrt")}


@pytest.mark.full
def test_the_kernels_are_right_in_numbas_simulator(tmp_path):
    script = ROOT / "experiments/gpu_report/run.py"
    subprocess.run([sys.executable, script, "numba", "--out", tmp_path], check=True, timeout=900)
    (path,) = tmp_path.glob("*.jsonl")
    checks = [row for row in map(json.loads, path.read_text().splitlines()) if row.get("kind") == "check"]
    assert [row["error"] < 1e-4 for row in checks] == [True, True]
