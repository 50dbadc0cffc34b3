"""The command on tables of rates."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from rate_cases import (
    CELLS,
    MEAN,
    NOISY,
    SEEN,
    counted,
    pattern,
)

COLUMNS = "--columns", "ad,slot,hits"


def write(values, trials=None, order=CELLS, name="t.csv"):
    table = pandas.DataFrame({"ad": [f"a{k // 6}" for k in CELLS], "slot": [f"s{k % 6}" for k in CELLS]})
    table = table.assign(hits=np.where(np.isin(CELLS, SEEN), values, np.nan))
    (table if trials is None else table.assign(views=trials)).iloc[order].to_csv(name, index=False)


def by_cell(listed):
    cells = {6 * int(each["row"][1:]) + int(each["column"][1:]): each for each in listed}
    return np.array([[cells[k][name] for name in ("value", "low", "high")] for k in sorted(cells)]).T


@pytest.mark.parametrize("family", ["gaussian", *MEAN])
@pytest.mark.parametrize("line", ["next --batch 8", "estimate --top 48 --estimator posterior"])
def test_a_command_follows_a_change_of_unit_and_ignores_the_order_of_lines(line, family, command):
    flags = *line.split(), "t.csv", *COLUMNS, "--json", "--family", family
    flags += ("--trials", "views") * (family != "gaussian")

    def answer(*table, **order):
        write(*table, **order)
        printed = json.loads(command(*flags))
        return by_cell(printed.get("batch") or printed["best"])

    if family == "gaussian":
        table, moved, back = (NOISY,), (7e3 - 1e-2 + 250 * NOISY,), lambda y: (y - 7e3 + 1e-2) / 250
    else:
        table, unit = (counted(family, pattern(5) - 1, 300), 300), 1e-6 if family == "poisson" else 1
        moved, back = (table[0], 300 * unit), lambda rate: rate * unit
    plain = answer(*table)
    assert_allclose(back(answer(*moved)), plain, rtol=1e-3)
    # Other labels come first, so the chains differ by their own error.
    shuffled = answer(*table, order=np.random.default_rng(0).permutation(48))
    assert np.abs((shuffled[0] - plain[0]) / (plain[2] - plain[1])).max() < 0.15


def test_next_ranks_by_rates_writes_a_sheet_with_trials_and_awaits_it(command, monkeypatch):
    rates, views = np.repeat(np.geomspace(0.01, 0.1, 8), 6), np.repeat(np.geomspace(5e4, 500, 8).round(), 6)
    write(np.round(rates * views), views)
    line, drawn = ("next", "t.csv", *COLUMNS, "--trials", "views", "--json", "--batch"), []
    monkeypatch.setattr("lpa_jax.plots.save", lambda figure, path: drawn.append(figure.axes[0].images[0]))
    batch = json.loads(command(*line, 8, "--out", "all.csv", "--plot", "p.png"))["batch"]
    assert (batch[0]["row"], batch[-1]["row"]) == ("a7", "a0")
    assert batch[0]["low"] < 0.1 < batch[0]["high"]
    command("estimate", *line[1:6], "--family", "bernoulli", "--plot", "q.png")
    assert len(drawn) == 2
    for image in drawn:
        assert_allclose(image.get_array().ravel()[SEEN], rates[SEEN], rtol=0.15)

    sheet = Path("all.csv").read_text("utf-8-sig").splitlines()
    assert sheet[:2] == ["ad,slot,views,hits", "a7,s2,,"]
    Path("out.csv").write_text("\n".join([sheet[0], "a7,s2,100,9", *sheet[2:5]]))
    assert "only 4 cells are free" in command(*line, 8, "out.csv", fails=True)
    monkeypatch.setattr("lpa_jax.cli.next._proposed", lambda *given: (np.flatnonzero(given[5]), [{}] * 4))
    later = json.loads(command(*line, 4, "out.csv"))["batch"]
    assert {each["row"] + each["column"] for each in later} == {
        each["row"] + each["column"] for each in batch[4:]
    }
    assert "3 cells are blank in a later sheet" in command.notes
