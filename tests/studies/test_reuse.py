"""What the parts of a collection, and the methods of a study, compute only once."""

from pathlib import Path

import jax
import numpy as np
import pytest
from planning import schedule_of, watch_runs

import lpa_jax as lpa
from lpa_jax.studies import instances, methods, playing

PART = """
seeds = 4
seed = {seed}
[problem]
arms = "entries"
shape = [2, 3]
noise = {noise}
samples = 50
[[methods]]
name = "{name}"
design = "uniform"
estimator = "lowpopart"
options = {{ threshold = 0.0 }}
"""
PARTS = {"first": (0, 1.0), "again": (0, 1.0), "reseeded": (1, 1.0), "noisier": (0, 1.5)}


def test_a_part_takes_over_the_scores_of_an_equal_curve_and_of_no_other(command, monkeypatch):
    for name, (seed, noise) in PARTS.items():
        Path(f"{name}.toml").write_text(PART.format(name=name, seed=seed, noise=noise))
    Path("all.toml").write_text(f"parts = {[f'{name}.toml' for name in PARTS]}")
    launched = watch_runs(monkeypatch)
    command("run", "all.toml", "--out", "all")
    together = len(launched)

    for name in PARTS:
        command("run", f"{name}.toml", "--out", name)
        np.testing.assert_array_equal(lpa.load_results(f"all/{name}").value, lpa.load_results(name).value)
    assert together == (len(launched) - together) * 3 / 4


def test_an_error_in_a_later_part_comes_before_anything_is_written(command):
    good = PART.format(name="good", seed=0, noise=1.0)
    Path("good.toml").write_text(good)
    Path("bad.toml").write_text(good.replace("threshold", "treshold"))
    Path("all.toml").write_text('parts = ["good.toml", "bad.toml"]')
    assert "unknown option 'treshold'" in command("run", "all.toml", "--out", "all", fails=True)
    assert not Path("all").exists()


def bandit_study(methods, **more):
    problem = {"arms": "frobenius_sphere", "shape": [2, 3], "count": 12}
    return lpa.Study(seeds=2, dtype="float64", problem=problem, methods=methods, **more)


def test_policies_and_horizons_share_a_design_unless_its_tolerance_differs():
    methods = [{"name": name, "policy": name} for name in ("lpa_etc", "lpa_estr")]
    methods.append({"name": "exact", "policy": "lpa_etc", "options": {"tol": 1e-6}})
    schedule = schedule_of(bandit_study(methods, grid={"horizon": [100, 200]}))
    designs = [
        launch for launch, step in schedule.launcher.steps.items() if isinstance(step, playing.PolicyDesign)
    ]
    assert [float(launch.shared["tol"]) for launch in designs] == [1e-3, 1e-6]


@pytest.mark.parametrize("name", ["lpa_etc", "nuc_etc"])
def test_a_policy_plays_the_same_with_its_design_solved_beforehand(name):
    study = bandit_study([{"name": name, "policy": name}], grid={"horizon": [3000]})
    found = study.run().dataset.value

    for_instance, for_play = jax.random.split(jax.random.fold_in(jax.random.key(0), 1))
    bandit = instances.draw_instance(for_instance, study._description.problem, "float64", None)
    policy = methods.make_policy(getattr(lpa.policies, name), {}, 1, bandit)
    assert found[1, 0, 0].item() == pytest.approx(lpa.simulate(for_play, policy, bandit, 3000).regret[-1])
