"""Sheets that overlap count once in any order, sheets that do not count whole, and doubt is refused."""

import itertools
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas
import pytest

from lpa_jax.io.sheets import read_sheets

VALUES = {
    "decimals": lambda rng, truth: rng.normal(50 + 10 * truth, 5).round(2),
    "whole": lambda rng, truth: rng.normal(50 + 20 * truth, 5).round(),
    "precise": lambda rng, truth: rng.normal(50 + 25 * truth, 0.25).round(1),
    "many zeros": lambda rng, truth: np.maximum(rng.normal(30 * truth, 3), 0).round(1),
    "ratings": lambda rng, truth: rng.integers(1, 6, len(truth)),
    "clicks": lambda rng, truth: rng.binomial(1, 1 / (1 + np.exp(-truth))),
}
TRUTH = np.random.default_rng(0).normal(size=960)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def measured(rng, kind, cells):
    values = VALUES[kind](rng, TRUTH[cells])
    return [(f"r{k // 8}", f"c{k % 8}", float(value)) for k, value in zip(cells, values, strict=True)]


def saved(*sheets):
    names = [f"{number}.csv" for number in range(len(sheets))]
    for name, lines in zip(names, sheets, strict=True):
        pandas.DataFrame(lines, columns=["row", "column", "value"]).to_csv(name, index=False)
    return names


def assert_every_order_gives(names, expected, overlap=None):
    for order in itertools.permutations(names):
        listing = read_sheets(order, None, overlap)
        labels = (np.array(side.names)[at] for side, at in zip(listing.sides, listing.positions, strict=True))
        lines = Counter(line for line in zip(*labels, listing.values, strict=True) if not np.isnan(line[2]))
        assert lines == Counter(expected), order


SPLITS = {
    "cumulative": lambda log, n: [log[: 4 * n], log],
    "the last part": lambda log, n: [log[3 * n :], log],
    "a middle part": lambda log, n: [log[n : 3 * n], log],
    "windows": lambda log, n: [log[: 3 * n], log[2 * n :]],
    "three windows": lambda log, n: [log[: 2 * n], log[n : 4 * n], log[3 * n :]],
    "parts and their sum": lambda log, n: [log[: 2 * n], log[2 * n :], log],
    "sorted by cell": lambda log, n: [log[: 2 * n], sorted(log, key=lambda line: line[:2])],
    "halves swapped": lambda log, n: [log, log[2 * n :] + log[: 2 * n]],
}


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("kind", ["decimals", "ratings", "clicks"])
def test_exports_of_one_log_count_once(kind, split, rng):
    log = measured(rng, kind, rng.integers(0, 12, 500))
    assert_every_order_gives(saved(*SPLITS[split](log, 100)), log)


@pytest.mark.parametrize("kind", ["decimals", "whole", "many zeros", "ratings"])
def test_a_cumulative_sheet_counts_once_however_it_is_sorted(kind, rng):
    lines = measured(rng, kind, rng.permutation(80)[:50])
    assert_every_order_gives(saved(lines[:40], sorted(lines, key=lambda line: line[2])), lines)


def test_a_wide_table_and_a_sheet_with_fewer_digits_count_once(rng):
    table = pandas.DataFrame(rng.normal(size=(4, 3)), list("abcd"), list("xyz"))
    table.to_csv("wide.csv")
    sheet = table.stack().rename_axis(["row", "column"]).rename("value")[2:7]
    sheet.to_csv("sheet.csv", float_format="%.15g")
    for order in itertools.permutations(["wide.csv", "sheet.csv"]):
        assert np.sort(read_sheets(order, None).values) == pytest.approx(np.sort(table, axis=None), rel=1e-14)


def test_copied_lines_count_once_beside_cells_that_were_measured_again(rng):
    first, again = (measured(rng, "decimals", np.arange(40)) for _ in range(2))
    assert_every_order_gives(saved(first, sorted(first[5:25] + again[15:])), first + again[15:])


@pytest.mark.parametrize(("cells", "repeats"), [(96, (1, 1)), (960, (1, 1)), (48, (3, 3)), (9, (60, 10))])
@pytest.mark.parametrize("kind", VALUES)
def test_repeats_count_whole_though_some_or_all_are_equal(kind, cells, repeats, rng):
    first, second = (measured(rng, kind, np.arange(cells).repeat(n)) for n in repeats)
    assert_every_order_gives(saved(first, second), first + second)


def test_an_extract_that_looks_like_new_ratings_counts_once_on_request(rng):
    log = measured(rng, "ratings", np.arange(9).repeat(60))
    names = saved(log, log[::6])
    assert "--overlap same" in read_sheets(names, None).notes[-1]
    assert_every_order_gives(names, log, "same")


@pytest.mark.parametrize(("kind", "size"), [("decimals", 1), ("ratings", 6), ("clicks", 20)])
def test_a_match_that_may_be_chance_is_refused_until_the_flag_settles_it(kind, size, rng):
    lines = measured(rng, kind, np.arange(30))
    names = saved(lines, lines[:size])
    for order in itertools.permutations(names):
        with pytest.raises(ValueError, match=r"1\.csv shares .* 0\.csv.*--overlap same.*--overlap separate"):
            read_sheets(order, None)
    assert_every_order_gives(names, lines, "same")
    assert_every_order_gives(names, lines + lines[:size], "separate")


@pytest.mark.parametrize("cells", [np.arange(40), np.arange(400) % 12], ids=["table", "log"])
def test_a_corrected_copy_of_clicks_is_refused(cells, rng):
    lines = measured(rng, "clicks", cells)
    corrected = [*lines[:9], (*lines[9][:2], 1 - lines[9][2]), *lines[10:]]
    with pytest.raises(ValueError, match="may be chance"):
        read_sheets(saved(lines, corrected), None)


def test_the_flag_leaves_a_certain_copy_alone(rng):
    lines = measured(rng, "decimals", np.arange(30))
    assert_every_order_gives(saved(lines[:20], lines[10:], lines[:1]), lines + lines[:1], "separate")


def test_equal_counts_out_of_other_trials_are_other_measurements():
    for name, trials in (("a.csv", 8), ("b.csv", 9)):
        Path(name).write_text(f"row,column,successes,trials\na,x,1,{trials}\n")
    assert read_sheets(["a.csv", "b.csv"], None).trials.tolist() == [8, 9]


def test_a_plan_builds_on_all_that_was_taken(command, rng):
    np.save("arms.npy", np.eye(4).reshape(4, 2, 2))
    log = pandas.DataFrame({"arm": [0, 0, 0, 1, 1, 1, 2, 2, 2], "value": rng.normal(size=9)})
    log[:6].to_csv("a.csv", index=False)
    log[3:].to_csv("b.csv", index=False)
    line = "design arms.npy --budget 7 --taken a.csv --taken b.csv --json"
    assert json.loads(command(*line.split()))["counts"] == [1, 1, 1, 4]
