"""Studies that tune their methods, rank them, and draw new arms in each round."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from planning import files_in, watch_runs
from scipy import stats

import lpa_jax as lpa

CODE = """
import jax, jax.numpy as jnp, lpa_jax as lpa

def instance(key):
    return lpa.arms.entries(1, 3), jnp.array([[0.0, 1.0, 0.5]]) * jax.random.uniform(key, minval=1, maxval=2)

class Stubborn(lpa.parts.Phase):
    recommended: jax.Array
    stopping_time: jax.Array

    def choose(self, key, t, offer):
        return self.recommended

    def epoch(self, played):
        return 10

    def refresh(self, played):
        return self.replace(stopping_time=jnp.where(self.recommended > 0, 10, 0).astype("int32"))

@lpa.parts.algorithm(arm="any")
def stubborn(arm):
    return lpa.parts.phased(lambda key, arms, horizon: Stubborn(jnp.int32(arm), jnp.int32(0)))
"""
STUDY = """
version = 3
seeds = 4
tuning_seeds = 4
standings = "regret"
against = "mine, tuned"
record = ["stopping_time", "wrong_answer"]
problem = { arms = "fixed:instance", horizon = 40, checkpoints = 2 }
[[methods]]
name = "mine"
policy = "fixed:stubborn"
options = { arm = 0.0 }
tune = { arm = [7.0, 2.0, 1.0] }
"""


@pytest.mark.renders
def test_a_study_tunes_on_other_seeds_and_ranks_its_methods(command, monkeypatch):
    Path("fixed.py").write_text(CODE)
    Path("s.toml").write_text(STUDY)
    shown = command("run", "s.toml", "--out", "out")
    rows = pandas.read_csv("out/standings.csv", index_col="method")
    assert list(rows.index) == ["mine, tuned", "mine"]
    assert rows.tuned["mine, tuned"] == "arm = 1" and "arm = 1" in shown  # arm 7 fails, and so cannot win
    assert (rows.seconds_per_round > 0).all() and rows.wrong_answer.tolist() == [0, 1]
    assert rows.stopping_time["mine, tuned"] == 10 and "mine: 4 seeds had not stopped" in shown

    regret = lpa.load_results("out").value.sel({"method": "mine", "x": 40}).values
    interval = stats.ttest_1samp(regret, 0).confidence_interval()
    assert rows.loc["mine", ["difference_low", "difference_high"]].tolist() == pytest.approx(
        interval, rel=1e-5
    )
    tuning = lpa.load_results("out/tuning").value.sel({"method": "mine", "x": 40, "arm": 2.0}).values
    assert not np.isclose(2 * tuning[:, None], regret).any()  # arm 2 has half the gap of arm 0

    before = Path("out/standings.csv").read_text()
    assert command("run", "s.toml", "--out", "out") == shown == command("report", "out")
    assert Path("out/standings.csv").read_text() == before
    stored = files_in(Path("out"))
    Path("s.toml").write_text(STUDY.replace("tuning_seeds = 4", "tuning_seeds = 8"))
    assert "was tuned on 4 seeds" in command("run", "s.toml", "--out", "out", fails=True)
    assert files_in(Path("out")) == stored
    Path("s.toml").write_text(STUDY.replace("7.0, ", "7.0, 9.0, "))
    runs = watch_runs(monkeypatch)
    command("run", "s.toml", "--out", "out")
    assert sum(map(len, runs)) == 4  # only the new candidate
    Path("other").mkdir(), Path("other/notes.txt").touch()
    assert "other files" in command("run", "s.toml", "--out", "other", fails=True)
    assert [path.name for path in Path("other").iterdir()] == ["notes.txt"]


def test_offered_arms_are_new_in_each_round(command):
    """Of two fresh arms of unit norm in three dimensions, a random one falls short by 1/3 on average."""
    Path("s.toml").write_text(
        'version = 3\nseeds = 2\nproblem = { arms = "frobenius_sphere", shape = [1, 3], offered = 2, '
        'horizon = 20000 }\nmethods = [{ name = "random", policy = "uniform" }]'
    )
    command("run", "s.toml", "--out", "out")
    assert lpa.load_results("out").value.isel(x=-1).values == pytest.approx(20_000 / 3, rel=0.03)


@pytest.mark.parametrize(
    ("top", "problem", "method", "message"),
    [
        ({"grid": {"noise": [1.0]}}, {}, {"tune": {"ridge": [1.0]}}, "make a part for each"),
        ({}, {}, {"tune": {"ridge": [1.0]}, "grid": {"delta": [0.1]}}, "has no grid"),
        ({}, {}, {"tune": {"ridge": []}}, "one or more values"),
        ({}, {}, {"tuned": ["ridge"]}, "did you mean tune"),
        ({"standings": "simple_regret"}, {}, {}, "must be a recorded measure"),
        ({"against": "a"}, {}, {}, "against is for the standings"),
        (
            {"standings": "regret", "against": "a, tune"},
            {},
            {"tune": {"ridge": [1.0]}},
            "nearest is 'a, tuned'",
        ),
        ({}, {"offered": 3}, {}, "arms must be one of"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(top, problem, method, message):
    problem = {"arms": "entries", "shape": [2, 3], "horizon": 9, **problem}
    with pytest.raises(ValueError, match=message):
        lpa.Study(**top, problem=problem, methods=[{"name": "a", "policy": "oful", **method}])
