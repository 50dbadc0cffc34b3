"""`lpa design` and `lpa estimate`, from files to files."""

import json
from pathlib import Path

import numpy as np
import oracles
import pandas
import pytest
from numpy.testing import assert_allclose

RNG = np.random.default_rng(0)
X, Z, THETA = RNG.normal(size=(5, 2)), RNG.normal(size=(6, 3)), np.outer([2, -1], [1, 0.5, -1])
ROWS, COLUMNS = ["007", "NA", "=1+1", "é, b", "e"], list("uvwxyz")
DENSE = oracles.outer_products(X, Z)
FEATURES = "--arms", "rows.csv", "--arms", "columns.csv"


@pytest.fixture(autouse=True)
def files(command):
    pandas.DataFrame(X, ROWS, ["mass", "charge"]).to_csv("rows.csv")
    pandas.DataFrame(Z, COLUMNS, ["p", "q", "r"]).to_csv("columns.csv")
    np.save("arms.npy", DENSE)


@pytest.mark.renders
def test_a_plan_that_is_filled_in_gives_the_true_matrix(command, rng):
    plan = json.loads(
        command("design", "rows.csv", "columns.csv", "--budget", 80, "--out", "plan.csv", "--json")
    )
    assert plan["value"] == pytest.approx(oracles.criterion(DENSE, plan["weights"], "B"))
    assert plan["gain"] == pytest.approx(oracles.criterion(DENSE, np.full(30, 1 / 30), "B") / plan["value"])
    assert (sum(plan["counts"]), plan["gap"] <= 1e-4) == (80, True)
    assert "no measurements" in command("estimate", "plan.csv", *FEATURES, fails=True)

    sheet, truth = pandas.read_csv("plan.csv", dtype=str, keep_default_na=False), (X @ THETA @ Z.T).ravel()
    sheet["value"] = np.repeat(truth, plan["counts"]) + 0.01 * rng.normal(size=80)
    sheet.loc[0, "value"] = np.nan
    sheet.to_csv("plan.csv", index=False)
    found = json.loads(
        command("estimate", "plan.csv", *FEATURES, "--json", "--plot", "f.png", "--out", "m.csv")
    )
    assert (found["rank"], found["skipped"], found["rows"]) == (1, 1, ["mass", "charge"])
    assert_allclose(found["matrix"], THETA, atol=0.02)
    assert_allclose(pandas.read_csv("m.csv", index_col=0), found["matrix"])
    best = found["best"][0]
    assert (best["row"], best["column"]) == (ROWS[truth.argmax() // 6], COLUMNS[truth.argmax() % 6])
    assert best["low"] < best["value"] < best["high"] < best["low"] + 0.1
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert "95% interval" in command("estimate", "plan.csv", *FEATURES)
    named = json.loads(
        command("estimate", "plan.csv", *FEATURES, "--estimator", "lowpopart", "--rank", 1, "--json")
    )
    assert_allclose(named["matrix"], THETA, atol=0.5)
    assert "--force" in command("design", "rows.csv", "columns.csv", "--out", "plan.csv", fails=True)


def test_a_plan_on_numbered_arms_spends_its_budget_at_their_costs(command):
    assert "certified gap" in command("design", "arms.npy", "--out", "weights.csv")
    assert pandas.read_csv("weights.csv").weight.sum() == pytest.approx(1, abs=2e-4)
    pandas.DataFrame({"arm": range(30), "cost": 1 + np.arange(30) % 3}).to_csv("cost.csv", index=False)
    Path("taken.csv").write_text("arm,value\n" + "".join(f"{k},1\n" for k in range(30)))
    plan = json.loads(
        command("design", "arms.npy", "--budget", 3, "--cost", "cost.csv", "--taken", "taken.csv", "--json")
    )
    assert plan["counts"] @ (1 + np.arange(30) % 3) == 3


def test_a_wide_table_with_blanks_is_completed(command):
    """The table has the shape of `rate_cases`, and so shares its programs."""
    table, rows = np.outer(np.arange(1.0, 9), np.arange(2.0, 8)), [*ROWS, "f", "g", "h"]
    pandas.DataFrame(np.where(np.eye(8, 6), np.nan, table), rows, COLUMNS).to_csv("wide.csv")
    found = json.loads(command("estimate", "wide.csv", "--json"))
    assert (found["rank"], found["rows"], found["columns"], found["skipped"]) == (1, rows, COLUMNS, 6)
    assert_allclose(found["matrix"], table, atol=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("design missing.npy", "does not exist"),
        ("design rows.csv", "two feature tables"),
        ("design arms.npy --budget 3 --out p.csv", "at least 6"),
        ("design arms.npy --budget 7.5", "whole number"),
        ("design arms.npy --budget many", "--budget"),
        ("design arms.npy --out nowhere/p.csv", "does not exist"),
        ("design arms.npy --criterion Q", "criterion must be"),
        ("estimate rows.csv --estimator fitt", "nearest is 'fit'"),
        ("estimate rows.csv --rank 9", "at most"),
        ("estimate rows.csv --arms rows.csv --arms columns.csv", "'mass' is not among the arms"),
        ("run recovry", "nearest is 'recovery'"),
        ("run table", "--data"),
        ("run movielens", "grouplens.org"),
        ("run recovery --seeds 0", "--seeds"),
        ("report .", "holds no run"),
        ("frobnicate", "No such command"),
    ],
)
def test_errors_are_plain_and_leave_nothing(arguments, message, command):
    before = set(Path().iterdir())
    assert message in command(*arguments.split(), fails=True)
    assert set(Path().iterdir()) == before
