"""Methods that end early along a grid, and the time of a round in each cell."""

import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from planning import schedule_of, watch_runs

import lpa_jax as lpa
from lpa_jax.studies import figures
from lpa_jax.studies.record import record_of_rows
from lpa_jax.sweeps.chunks import Rows

DESIGNS = """
seeds = 2
problem = {arms = "entries"}
grid = {dimension = [2, 3, 4]}
methods = [{name = "short", up_to = 3, slope = 4.0}, {name = "long", design = "E", slope = 2.0}]
"""
POLICIES = """
seeds = 1
timed = true
problem = {arms = "entries", shape = [2, 2]}
grid = {horizon = [10, 40], noise = [0.5, 1.0]}
methods = [{name = "short", policy = "oful", up_to = 39.5}, {name = "long", policy = "uniform"}]
"""
ARMS = {"arms": "entries", "shape": [2, 2]}


def test_a_curve_ends_at_up_to_and_raising_it_runs_only_the_new_cells(command, monkeypatch):
    Path("s.toml").write_text(DESIGNS)
    runs = watch_runs(monkeypatch)
    shown = command("run", "s.toml", "--out", "out")
    assert sum(map(len, runs)) == 2 * 5 and shown == command("report", "out")
    assert not re.search(r"nfinished|\(\d seeds\)|fewer", shown) and not Path("out/failures.csv").exists()
    assert re.search(r"^ +4 +16 ± \S+$", shown, re.MULTILINE)

    # On the d² entries, B_min is d³ and 1/C_min is d².
    summary = pandas.read_csv("out/summary.csv")
    assert summary.x.tolist() == [2, 3, 2, 3, 4]
    assert_allclose(summary["mean"], [8, 27, 4, 9, 16], rtol=2e-3)
    slopes = pandas.read_csv("out/slopes.csv")
    assert_allclose(slopes[["fitted", "seeds"]], [[3, 2], [2, 2]], rtol=1e-2)

    results = lpa.Results.load("out")
    assert np.isnan(results.dataset.value[0]).values.tolist() == [[False, False, True], [False] * 3]
    assert not results.dataset.failed.any() and "\n4 &  & $16" in results.to_latex()
    for against, sign in (("long", 1), ("short", -1)):
        assert_allclose(sign * results.paired(against)["mean"], [4, 18], rtol=5e-3)

    Path("s.toml").write_text(DESIGNS.replace("up_to = 3", "up_to = 4"))
    runs.clear()
    command("run", "s.toml", "--out", "out")
    assert sum(map(len, runs)) == 2 and "set aside" not in command.notes
    assert_allclose(lpa.load_results("out").value[0, 0], [8, 27, 64], rtol=2e-3)


def test_nothing_is_traced_beyond_up_to():
    shapes = []

    def zero(samples):
        shapes.append(samples.arms.shape[1:])
        return jnp.zeros(shapes[-1])

    methods = [{"name": "zero", "design": "uniform", "estimator": zero, "up_to": 2}]
    schedule_of(
        lpa.Study(problem={"arms": "entries", "samples": 20}, grid={"dimension": [2, 3]}, methods=methods)
    )
    assert set(shapes) == {(2, 2)}


def test_up_to_leaves_the_cells_along_the_samples_as_they_are():
    def fingerprints(**more):
        methods = [{"name": "a", "design": "uniform", "estimator": "least_squares", **more}]
        study = lpa.Study(problem=ARMS, grid={"samples": [20, 40, 80]}, methods=methods)
        return [launch.fingerprint for launch in schedule_of(study).cells[0]]

    assert fingerprints(up_to=40) == fingerprints()[:2]


def test_the_limit_on_cells_counts_those_that_run():
    def study(xs, **more):
        grid = {"horizon": range(1, xs + 1), "noise": np.arange(1000.0)}
        return lpa.Study(problem=ARMS, grid=grid, methods=[{"name": "a", "policy": "oful", **more}])

    study(200, up_to=100)
    with pytest.raises(ValueError, match="101,000 cells"):
        study(200, up_to=101)
    with pytest.raises(ValueError, match="2,001,000 results with the blanks"):
        study(2001, up_to=1)


def test_each_cell_has_its_own_time_spread_over_its_own_horizon(command, monkeypatch):
    Path("s.toml").write_text(POLICIES.replace("timed = true", ""))
    command("run", "s.toml", "--out", "out")
    assert "seconds_per_round" not in pandas.read_csv("out/summary.csv")
    untimed = lpa.load_results("out").value

    # By this clock every launch takes 4 ms.
    clock = SimpleNamespace(perf_counter=itertools.count(step=0.004).__next__)
    monkeypatch.setattr("lpa_jax.sweeps.loop.time", clock)
    Path("s.toml").write_text(POLICIES)
    shown = command("run", "s.toml", "--out", "out")
    assert "without their time run again: 6" in command.notes
    assert lpa.load_results("out").value.equals(untimed)
    for summary in (pandas.read_csv("out/summary.csv"), lpa.Results.load("out").summary()):
        assert_allclose(summary.seconds_per_round, [4e-4, 4e-4, 4e-4, 1e-4, 4e-4, 1e-4])
    assert len(re.findall(r"µs of a round.*\n\n.*\n +10 +400 +400\n +40 +100\n", shown)) == 2

    runs = watch_runs(monkeypatch)
    assert command("run", "s.toml", "--out", "out") == shown == command("report", "out") and not runs


def crowded_results(ranks):
    """Curve n has the regret (n + 1)·d, and a round takes (n + 1)·d² µs. Every third one ends at d = 16."""
    xs = [8, 16, 32]
    methods = [{"name": f"m{n}", "policy": "oful", "up_to": 32 if n % 3 else 16} for n in range(24)]
    problem, grid = {"arms": "bilinear", "horizon": 100}, {"dimension": xs, "rank": ranks}
    study = lpa.Study(problem=problem, grid=grid, methods=methods, seeds=1, scale="log", timed=True)
    cells = [[f"{n} {d}" for d in xs if d <= methods[n]["up_to"]] for n in range(24) for _ in ranks]

    def rows(n, d, slower):
        leaves = [np.full((1, 1, 1), (n + 1.0) * d), np.ones((1, 1), bool)]
        return Rows([f"{n} {d}"], np.zeros(1, int), np.zeros(1, int), leaves, slower * (n + 1) * d**2 * 1e-4)

    groups = itertools.starmap(rows, itertools.product(range(24), xs, (2, 1, 3)))
    return lpa.Results(record_of_rows(study._description, xs, cells, groups))


def test_the_times_lie_under_the_regrets_and_one_legend_tells_24_curves_apart():
    pyplot.close(figure := crowded_results([1, 2]).plot())
    assert [axes.get_subplotspec().get_geometry()[:3] for axes in figure.axes] == [
        (2, 2, i) for i in range(4)
    ]
    assert [axes.get_ylabel() for axes in figure.axes] == ["cumulative regret", "", "µs of a round", ""]
    regrets, times = figure.axes[1].lines, figure.axes[3].lines
    assert_allclose(regrets[3].get_xydata(), [[8, 32], [16, 64]])
    assert_allclose(times[1].get_xydata(), [[8, 128], [16, 512], [32, 2048]])
    assert not any(axes.texts for axes in figure.axes)

    def styles(lines):
        return [(line.get_color(), line.get_marker()) for line in lines]

    assert styles(regrets) == styles(times) and len(set(styles(times))) == 24
    assert [len(legend.texts) for legend in figure.legends] == [24]


def test_a_figure_that_is_cut_short_keeps_each_time_under_its_regret():
    means = [figures.Panel(None, "", {"rank": rank}, "", "", "log", 1) for rank in range(13)]
    times = [figures.Panel(None, "", {"rank": rank}, "", "", "log", 1, is_time=True) for rank in range(13)]
    shown = figures._first_panels(means + times)
    at = dict(zip(figures._places(shown), shown, strict=True))
    assert len(at) == 24 and at[6, 2] is means[11] and at[7, 2] is times[11]


@pytest.mark.parametrize(
    ("top", "method", "message"),
    [
        ({}, {"up_to": 5}, r"along a \[grid\], and there is none"),
        ({"grid": {"singular_values": [[1.0], [2.0]]}}, {"up_to": 5}, "needs numbers on the x axis"),
        ({"grid": {"noise": [1.0, 2.0]}}, {"up_to": 0.5}, "below the first noise, 1"),
        ({"grid": {"noise": [1.0]}}, {"up_to": True}, "up_to: input should be a valid number"),
        ({"timed": True}, {}, "standings give the time"),
        ({"timed": True, "grid": {"noise": [1.0]}}, {"policy": None}, "needs methods with a policy"),
    ],
)
def test_a_key_with_no_meaning_is_refused(top, method, message):
    with pytest.raises(ValueError, match=message):
        lpa.Study(**top, problem=ARMS | {"horizon": 9}, methods=[{"name": "a", "policy": "oful", **method}])


def test_an_option_takes_the_x_axis_at_the_last_x_that_all_methods_have():
    methods = [
        {"name": "short", "policy": "oful", "up_to": 20},
        {"name": "long", "policy": "oful", "grid": {"ridge": np.arange(1.0, 10)}},
    ]
    study = lpa.Study(problem=ARMS, grid={"horizon": [10, 20, 30]}, methods=methods, timed=True)
    pyplot.close(
        figure := lpa.Results(record_of_rows(study._description, [10, 20, 30], [[]] * 10, [])).plot()
    )
    assert figure.axes[0].get_title() == "horizon = 20"
    assert [len(axes.lines) for axes in figure.axes] == [2, 2]
