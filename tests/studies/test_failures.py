"""No comparison is won by failing: every mean shows the seeds that it lacks."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax.studies import report

pytestmark = pytest.mark.filterwarnings("ignore:.*seeds (failed|have no|had not):RuntimeWarning")

SEEDS = 12


def instance(key):
    """The gap is the first arm's mean, by which a policy can tell a hard instance."""
    gap = jax.random.uniform(key, minval=1, maxval=3)
    return lpa.Bandit(lpa.arms.entries(1, 2), jnp.array([[1.0, 2.0]]) * gap, noise=0.0)


def first_arm(fails_above=np.inf):
    """It pulls the first arm, and fails once it has seen a higher reward than this."""
    return lpa.Policy(
        lambda *_: jnp.float32(0),
        lambda key, state, mask: jnp.where(state > fails_above, -1, 0),
        lambda state, arm, reward: reward,
    )


def policies(*methods, **more):
    problem = {"arms": instance, "horizon": 10, "checkpoints": 2}
    return lpa.Study(problem=problem, methods=methods, seeds=SEEDS, **more).run("out")


def notes_in(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


def reported_figure(monkeypatch):
    figures = []
    monkeypatch.setattr("lpa_jax.plots.save", lambda figure, path: figures.append(figure))
    report.write_report(Path("out"))
    return figures[0]


def test_standings_compare_on_the_seeds_that_all_finished(command, monkeypatch):
    limits = {"never": 0.0, "fragile": 2.0, "steady": np.inf}
    methods = [{"name": name, "policy": first_arm(limit)} for name, limit in limits.items()]
    with pytest.warns(RuntimeWarning, match="fragile: . seeds failed"):
        results = policies(*methods, standings="regret", against="steady")
    steady = results.dataset.value[:, 2, -1].values
    easy, rows = steady[steady <= 20], results.standings()
    assert 1 < len(easy) < SEEDS
    assert rows.method.tolist() == ["steady", "fragile", "never"]
    assert_allclose(rows["mean"], [easy.mean(), easy.mean(), np.nan], rtol=1e-6)
    assert (rows.seeds.tolist(), rows.finished.tolist()) == ([len(easy)] * 2 + [0], [SEEDS, len(easy), 0])
    assert results.paired("steady").query("method == 'fragile'").seeds.tolist() == [len(easy)] * 2

    assert f"over the {len(easy)} of {SEEDS} seeds that all methods finished" in command("report", "out")
    assert f"({len(easy)} seeds)" in command("report", "out", "--against", "steady")
    assert notes_in(reported_figure(monkeypatch)) == [f"finished {len(easy)}/{SEEDS}", f"finished 0/{SEEDS}"]
    assert set(notes_in(results.plot(Figure().subplots()))) == {f"{len(easy)}/{SEEDS}", f"0/{SEEDS}"}
    assert f"$ ({len(easy)})" in results.to_latex() and "-- (0)" in results.to_latex()


def test_tuning_is_not_won_by_failing_on_the_hardest_seed(command):
    def factory(avoids):
        """It fails on one seed of the three. If that is the hardest, it has more regret on every seed."""
        low, high = np.sort(gaps)[[0, -1]]

        def select(key, state, mask):
            fails = jnp.isclose(state[1], high if avoids == "hardest" else low)
            return jnp.where(fails, -1, jnp.where(state[0] < 5 + (avoids == "hardest"), 0, 1))

        def update(state, arm, reward):
            return jnp.array([state[0] + 1, jnp.where(arm == 0, reward, state[1])], jnp.float32)

        return lpa.Policy(lambda *_: jnp.zeros(2, jnp.float32), select, update)

    with jax.enable_x64(False):
        keys = [jax.random.split(jax.random.fold_in(jax.random.key(2**30), i))[0] for i in range(3)]
        gaps = [instance(jax.random.split(key)[0]).theta[0, 0] for key in keys]
    options = {"avoids": "hardest"}
    policies(
        {"name": "m", "policy": factory, "options": options, "tune": {"avoids": ["hardest", "easiest"]}},
        tuning_seeds=3,
    )
    scores = pandas.read_csv("out/tuning/scores.csv")
    assert scores.seeds.tolist() == [2, 2] and scores["mean"].idxmin() == 0
    assert '"avoids": "easiest"' in Path("out/study.json").read_text()


def test_a_measure_that_is_nan_is_counted_and_listed_and_an_unconverged_value_is_masked(command):
    def corner(estimate, bandit):
        return jnp.log(bandit.theta[0, 0])

    class Result(lpa.parts.Phase):
        matrix: jax.Array
        converged: jax.Array

    def shaky(samples):
        return Result(jnp.zeros((2, 3)), samples.response[0] > 0)

    methods = [{"name": "shaky", "design": "uniform", "estimator": shaky}]
    problem = {"arms": "entries", "shape": [2, 3], "samples": 9}
    results = lpa.Study(problem=problem, methods=methods, record=[corner], seeds=SEEDS).run("out")
    data, failures = lpa.load_results("out").squeeze(), pandas.read_csv("out/failures.csv")
    assert_array_equal(data.value.isnull(), data.failed)
    assert failures.query("cause == 'not converged'").seed.tolist() == np.flatnonzero(data.failed).tolist()
    lacking = np.flatnonzero(data.corner.isnull() & ~data.failed)
    assert failures.query("measure == 'corner'").seed.tolist() == lacking.tolist()
    left = SEEDS - len(failures)
    assert 0 < left < SEEDS - len(lacking) < SEEDS
    assert results.summary("corner").seeds.item() == left
    assert f"({left} seeds)" in command("report", "out", "--measure", "corner")
    assert notes_in(results.plot(Figure().subplots(), measure="corner")) == [f"{left}/{SEEDS}"]


class Stopping(lpa.parts.Phase):
    recommended: jax.Array
    stopping_time: jax.Array
    planned: jax.Array

    def choose(self, key, t, offer):
        return self.recommended

    def epoch(self, played):
        return 1

    def refresh(self, played):
        return self.replace(stopping_time=jnp.where(played >= self.planned, self.planned, 0))


def stopping(quick, slow):
    """It stops at one of these two rounds, by chance."""

    def start(key, arms, horizon):
        return Stopping(jnp.int32(0), jnp.int32(0), jnp.where(jax.random.bernoulli(key), quick, slow))

    return lpa.parts.phased(start)


def test_a_stopping_time_that_was_cut_off_is_a_lower_bound(command, monkeypatch):
    times = {"gambler": (1, 99), "sure": (9, 9), "slow": (98, 99)}
    methods = [{"name": name, "policy": stopping(*each)} for name, each in times.items()]
    results = policies(*methods, record=["stopping_time"], standings="stopping_time", against="gambler")
    cut = int(results.dataset.cut_off[:, 0, -1].sum())
    assert 0 < cut < SEEDS - 2
    rows = results.standings().set_index("method")
    assert rows.index.tolist() == ["sure", "gambler", "slow"]
    assert rows["mean"].tolist() == pytest.approx([9, (10 * cut + SEEDS - cut) / SEEDS, 10])
    assert rows.mean_is.tolist() == ["exact", "lower bound", "lower bound"] and (rows.seeds == SEEDS).all()
    assert rows.difference_is.tolist() == ["upper bound", "exact", "unknown"]
    assert rows.high["gambler"] == np.inf and np.isnan(rows.difference["slow"])
    assert_allclose(lpa.load_results("out").stopping_time[:, 2], [[5, 10]] * SEEDS)
    assert (pandas.read_csv("out/failures.csv").cause == "cut off").sum() == cut + SEEDS
    assert "≥ 10 " in command("report", "out") and r"\geq 10" in results.to_latex("stopping_time")
    assert f"lower bound: {cut} cut off" in notes_in(reported_figure(monkeypatch))


def test_a_measure_or_an_option_with_a_name_that_a_table_has_stands_beside_it(command):
    def difference(estimate, bandit):
        return 7.0

    methods = [{"name": name, "policy": stopping(at, at)} for name, at in {"early": 2, "late": 5}.items()]
    results = policies(
        *methods, record=["stopping_time", difference], standings="stopping_time", against="early"
    )
    rows = results.standings()
    assert rows.difference.tolist() == [0, 3] and rows.recorded_difference.tolist() == [7, 7]
    assert command("report", "out").count(" 7 ") == 2

    varied = {"name": "m", "policy": lambda cut_off: stopping(cut_off, cut_off), "grid": {"cut_off": [3, 99]}}
    results = policies(varied, record=["stopping_time"])
    last = results.summary("stopping_time").query("x == 10")
    assert last.grid_cut_off.tolist() == [3, 99] and last.cut_off.tolist() == [0, SEEDS]
    assert results.dataset.cut_off.sel(grid_cut_off=99).all()
    assert pandas.read_csv("out/measures.csv").grid_cut_off.notna().all()


def test_a_policy_with_no_estimate_recommends_the_arm_that_it_has_pulled_most(command):
    """It pulls the worse arm in the first three rounds, and the better one after them."""
    switching = lpa.Policy(lambda *_: 0, lambda key, t, mask: jnp.int32(t >= 3), lambda t, arm, reward: t + 1)
    methods = [{"name": "a\r=1+2", "policy": switching}, {"name": "random", "policy": "uniform"}]
    results = policies(*methods, record=["wrong_answer"], standings="wrong_answer")
    assert_array_equal(results.dataset.wrong_answer[:, 0], [[1, 0]] * SEEDS)
    assert results.standings().seeds.tolist() == [SEEDS] * 2
    with open("out/standings.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["method", "a\r=1+2", "random"]
