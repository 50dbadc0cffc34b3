"""`lpa check` passes on a sound device, and notices one that is slightly wrong."""

import json

import jax
import numpy as np
import pytest

from lpa_jax import _compiler
from lpa_jax.device_check import cases, run

ALL = {case.name: case._replace(lanes=len(case.inputs[0]) + 1) for case in cases.cases()}
QUICK = "catoni", "sample", "oful", "lowpopart"


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.full] * (n not in QUICK)) for n in ALL])
def test_a_case_passes_and_one_percent_of_error_in_one_lane_fails_it(name):
    case = ALL[name]
    program = run.program_of(case)
    run.compiler_of(case, program)()
    results = jax.tree.map(np.array, run.timed_results(case, program)[0])
    assert run._error(case, results) <= case.tolerance
    jax.tree.leaves(results)[-1][-1] *= 1.01
    assert run._error(case, results) > case.tolerance
    if name == "oful":  # a wrong choice, even with the right regret
        results[2][-1] /= 1.01
        results[0][-1] = results[0][-1][::-1]
        assert run._error(case, results) > case.tolerance


def test_a_gpu_is_checked_with_the_sharding_and_the_options_of_a_study(monkeypatch):
    compiled = []
    monkeypatch.setattr(_compiler, "on_cpu", lambda: False)
    monkeypatch.setattr(_compiler, "supported", dict)
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda lowered, options: compiled.append((lowered.as_text(), options))
    )
    run.compiler_of(ALL["catoni"], run.program_of(ALL["catoni"]))()
    ((text, options),) = compiled
    assert "sharding" in text
    assert options == {"xla_gpu_exclude_nondeterministic_ops": True}


def test_the_command_prints_the_throughput_and_fails_on_a_mismatch(command, monkeypatch):
    sound = ALL["catoni"]
    monkeypatch.setattr(run, "cases", lambda: [sound])
    (found,) = json.loads(command("check", "--json"))["checks"]
    assert (found["name"], found["passed"], found["unit"]) == ("catoni", True, "matrices")
    assert found["per_second"] > 0
    assert "matrices" in command("check")
    for spoil in (lambda x: x.astype("bfloat16").astype("float32"), lambda x: x * np.nan):
        monkeypatch.setattr(run, "cases", lambda s=spoil: [sound._replace(work=lambda x: s(sound.work(x)))])
        assert "disagrees with float64 on the host in catoni" in command("check", fails=True)
