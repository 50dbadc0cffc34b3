"""Studies that are too large are refused before any work, and below that, planning is linear."""

import sys
from pathlib import Path

import pytest
from planning import schedule_of

import lpa_jax as lpa
from lpa_jax.studies import runner

LEAF = 'problem = {arms = "entries", shape = [2, 2]}\nmethods = [{name = "B"}]'
POLICY = """
methods = [{name = "a", policy = "oful"}]
[problem]
arms = "entries"
shape = [2, 2]
horizon = 10000000
"""


def axis(n):
    return [1 + i / 100 for i in range(n)]


def chain(depth, width):
    """Files that each name `width` files of the next level."""
    files = {f"{depth}-{j}": LEAF for j in range(width)}
    for i in range(depth):
        files |= {f"{i}-{j}": f"parts = {[f'{i + 1}-{k}.toml' for k in range(width)]}" for j in range(width)}
    return files


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"0-0": f"{POLICY}[grid]\nnoise = {axis(2500)}\nsingular_values = {axis(4000)}"},
            "10,000,000 cells",
        ),
        (
            {"0-0": POLICY.replace('"oful"', f'"oful", tune = {{delta = {axis(400)}, ridge = {axis(400)}}}')},
            "cells",
        ),
        ({"0-0": POLICY + "checkpoints = 10000000"}, "checkpoints in all"),
        (
            chain(7, 2)
            | dict.fromkeys(["7-0", "7-1"], f"{POLICY}[grid]\nnoise = {axis(40)}\nl = {axis(20)}"),
            "102,400 cells",
        ),
        (chain(20, 1), "more than 8 deep"),
        (chain(8, 3), "more than 256 parts"),
        ({"0-0": "#" * 2**20}, "more than 512 KiB"),
        ({"0-0": "title = " + "[" * 5000}, "too deeply"),
        ({"0-0": 'parts = ["...toml"]', "..": LEAF}, "cannot have the folder '..'"),
        ({"0-0": 'parts = ["a.toml", "A.toml"]'}, "cannot have the folder 'A'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_past_a_limit_is_refused_before_jax_starts(files, message, command, monkeypatch):
    monkeypatch.delattr("lpa_jax.cli.runtime.start_jax")
    monkeypatch.delattr(runner, "run")
    for name, text in files.items():
        Path(f"{name}.toml").write_text(text)
    assert message in command("run", "0-0.toml", fails=True)


def with_cells(n):
    problem = {"arms": "entries", "shape": [2, 3]}
    methods = [{"name": "m", "design": "uniform", "estimator": "least_squares"}]
    return lpa.Study(problem=problem, grid={"samples": [200, 400], "noise": axis(n // 2)}, methods=methods)


def test_the_limit_on_cells_holds_in_python_too():
    with_cells(100_000)
    with pytest.raises(ValueError, match="100,002 cells"):
        with_cells(100_002)


@pytest.mark.parametrize(("seeds", "message"), [(2**31, "the limit is"), (10**9, "GB of memory")])
def test_too_many_seeds_are_refused_before_anything_is_written(seeds, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        with_cells(1000).run(tmp_path / "out", seeds=seeds)
    assert not (tmp_path / "out").exists()


def test_each_further_cell_takes_the_same_number_of_steps_to_plan():
    def lines_run(study):
        lines = [0]

        def count(frame, event, argument):
            lines[0] += 1
            return count if "/studies/" in frame.f_code.co_filename else None

        sys.settrace(count)
        try:
            schedule_of(study)
        finally:
            sys.settrace(None)
        return lines[0]

    schedule_of(with_cells(4))
    few, more, many = (lines_run(with_cells(n)) for n in (4, 104, 404))
    assert many - few == pytest.approx(4 * (more - few), rel=0.05)
