"""A screen through the command: first batch, fill in, next batch, best cells."""

import itertools
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas
import pytest

import lpa_jax as lpa

COLUMNS = "--columns", "amine,base+solvent,yield"
LEVELS = {"amine": [f"n{i}" for i in range(5)], "base": ["a, b", "c", "d", "e"], "solvent": ["007", "x", "y"]}
FULL = pandas.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
FULL["yield"] = np.einsum("i,j,k", [1, 2, 5, 3, 2], [4, 1, 3, 2], [1, 3, 2]).ravel() + np.random.default_rng(
    0
).normal(size=60)
FEATURES = "--arms", "rows.csv", "--arms", "columns.csv"


def fill_in(name):
    sheet = pandas.read_csv(name, dtype=str)
    assert list(sheet) == list(FULL)
    sheet = sheet.drop(columns="yield").merge(FULL)
    sheet.to_csv(name, index=False)
    return sheet


@pytest.mark.renders
def test_the_loop_finds_the_best_cell_and_compiles_once(command, compilations):
    FULL.assign(**{"yield": np.nan}).to_csv("table.csv", index=False)
    assert "balanced first batch" in command("next", "table.csv", *COLUMNS, "--batch", 12, "--out", "1.csv")
    assert "values from 'yield'" in command.notes
    first = fill_in("1.csv")
    assert set(first.base.value_counts()) == {3}
    printed = command(
        "next", "table.csv", "1.csv", *COLUMNS, "--batch", 6, "--out", "2.csv", "--plot", "p.png"
    )
    assert "for a new measurement" in printed and Path("p.png").exists()
    second = fill_in("2.csv")
    assert (
        compilations(
            lambda: command("next", "table.csv", "1.csv", "2.csv", *COLUMNS, "--batch", 6, "--out", "3.csv")
        )
        == []
    )
    assert not pandas.concat([first, second, fill_in("3.csv")]).duplicated().any()
    found = json.loads(command("estimate", "table.csv", "1.csv", "2.csv", "3.csv", *COLUMNS, "--json"))
    assert (found["measurements"], found["skipped"]) == (24, 36)
    assert (found["best"][0]["row"], found["best"][0]["column"]) == ("n2", "a, b|x")
    assert {"matrix", "rank", "noise", "shrunk", "rows", "columns", "estimator"} <= found.keys()


@pytest.mark.parametrize("line", ["next table.csv", "estimate table.csv", "design table.csv --budget 40"])
@pytest.mark.parametrize("out", ["table.csv", "other.csv", "wide.csv"])
def test_not_even_force_erases_measurements(line, out, command):
    for name in ("table.csv", "other.csv"):
        FULL.to_csv(name, index=False)
    Path("wide.csv").write_text(",x,y\na,1,2\nb,3,4\n")
    before = Path(out).read_bytes()
    assert "not even --force" in command(*line.split(), *COLUMNS, "--out", out, "--force", fails=True)
    assert Path(out).read_bytes() == before


def test_a_design_on_factors_is_made_only_if_the_budget_can_span(command):
    FULL.to_csv("table.csv", index=False)
    assert "lpa next" in command("design", "table.csv", *COLUMNS, "--budget", 20, fails=True)
    for force in ([], ["--force"]):
        assert "5×6 matrix" in command(
            "design", "table.csv", *COLUMNS, "--budget", 40, "--out", "plan.csv", *force
        )
    assert len(fill_in("plan.csv")) == 40


def test_raw_descriptors_are_refused_at_once_or_cut(command, compilations):
    rng = np.random.default_rng(0)
    pandas.DataFrame(300 + rng.normal(size=(3, 10))).add_prefix("f").to_csv("rows.csv")
    pandas.DataFrame(rng.normal(size=(4, 64))).add_prefix("f").to_csv("columns.csv")
    line, messages = ("design", "rows.csv", "columns.csv", "--budget"), []
    assert compilations(lambda: messages.append(command(*line, 700, fails=True))) == []
    assert all(
        part in messages[0] for part in ("12 arms cannot span 640", "columns.csv has 64", "--standardise")
    )
    assert "3×4 matrix" in command(*line, 700, "--standardise")
    assert "a constant and 3 principal components, with 100%" in command.notes


def test_a_plan_and_its_estimate_keep_the_same_features(command, monkeypatch):
    rng, kept = np.random.default_rng(3), []
    for name, shape in (("rows.csv", (8, 6)), ("columns.csv", (7, 5))):
        pandas.DataFrame(rng.normal(size=shape)).add_prefix("f").to_csv(name)
    command("design", "rows.csv", "columns.csv", "--standardise", "--budget", 24, "--out", "plan.csv")
    planned = [line for line in command.notes.splitlines() if "principal components" in line]
    plan = pandas.read_csv("plan.csv")

    def stop(request, read, features):
        kept.append([line for line in read.arms.notes if "principal components" in line])
        raise ValueError("The features are known.")

    monkeypatch.setattr(sys.modules["lpa_jax.cli.estimate"], "_estimated", stop)
    for sheet in (plan, pandas.concat([plan] * 3), pandas.concat([plan] * 3)[1:]):
        sheet.assign(value=rng.normal(size=len(sheet))).to_csv("measured.csv", index=False)
        command("estimate", "measured.csv", *FEATURES, "--standardise", fails=True)
    assert len(planned) == 2 and kept == [planned] * 3


def test_features_without_a_constant_are_refused_or_standardised(command):
    x, z = np.array([-2, -1, 1, 2]), np.array([-1, 0.5, 1])
    pandas.DataFrame({"x": x}).to_csv("rows.csv")
    pandas.DataFrame({"z": z}).to_csv("columns.csv")
    pandas.DataFrame(50 + 3 * x[:, None] + 2 * z).to_csv("values.csv")
    for more in ([], ["--subspace"], ["--estimator", "least_squares"]):
        message = command("estimate", "values.csv", *FEATURES, *more, fails=True)
        assert "lack a constant" in message and "--standardise" in message
    best = json.loads(command("estimate", "values.csv", *FEATURES, "--standardise", "--json"))["best"][0]
    assert (best["row"], best["column"], best["value"]) == ("3", "2", pytest.approx(58, abs=1e-3))


@pytest.mark.full
def test_the_study_replays_searches_on_a_long_table(command):
    FULL.to_csv("table.csv", index=False)
    Path("s.toml").write_text(
        'seeds = 2\n[problem]\narms = "screen"\nbudget = 24\nbatches = 3\n'
        '[[methods]]\nname = "next"\nsearch = "best"\n[[methods]]\nname = "random"\nsearch = "random"\n'
    )
    command("run", "s.toml", "--data", "table.csv", *COLUMNS, "--out", "out")
    ours, random = lpa.load_results("out").value.mean("seed")
    assert ours.x.values.tolist() == [8, 16, 24]
    assert ours[0] == random[0] and ours[2] > 0.9 > random[2]


def test_posterior_is_an_estimator_in_studies(command):
    Path("s.toml").write_text(
        'seeds = 2\n[problem]\narms = "entries"\nshape = [3, 4]\nnoise = 0.05\nsamples = 200\n'
        '[[methods]]\nname = "Bayes"\ndesign = "uniform"\nestimator = "posterior"\n'
    )
    command("run", "s.toml", "--out", "out")
    assert lpa.load_results("out").value.max() < 0.12


@pytest.mark.parametrize(
    ("status", "cause"),
    [(lpa.Status.CHAINS_DISAGREE, "chains disagree"), (lpa.Status.UNRESOLVED, "cannot resolve")],
)
def test_a_posterior_that_did_not_converge_proposes_and_writes_nothing(status, cause, command, monkeypatch):
    belief = SimpleNamespace(converged=False, status=status)
    monkeypatch.setattr("lpa_jax.tables.posterior.posterior_of_trials", lambda *_: belief)
    FULL.assign(**{"yield": FULL["yield"].where(FULL.index % 2 == 0)}).to_csv("table.csv", index=False)
    message = command("next", "table.csv", *COLUMNS, "--out", "1.csv", "--plot", "p.png", fails=True)
    assert "did not converge" in message and cause in message
    assert [path.name for path in Path().iterdir()] == ["table.csv"]
