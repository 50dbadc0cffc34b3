"""The run folders of every release open, report, and are set aside whole when their study runs again."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa

STORED = {
    "results-1": ("value", {"seed": 1, "method": "B"}, [84.9461]),
    "results-2": (
        "frobenius",
        {"method": "shrunk", "x": 200, "noise": 0, "second": 3, "keep": 0.5},
        [2.5] * 2,
    ),
    "results-3": ("value", {"seed": 0}, [[250, 450], [500, 600]]),
    "results-4": ("frobenius", {"method": "half", "x": 200}, [2.5] * 2),
}


def copied(name):
    shutil.copytree(oracles.ROOT / "tests/fixtures" / name, "out")


@pytest.mark.parametrize("name", STORED)
def test_a_stored_run_opens_before_and_after_another_study_takes_its_folder(name, command):
    copied(name)
    (variable, place, values), before = STORED[name], lpa.load_results("out")
    assert_allclose(before[variable].sel(place), values, rtol=2e-3)
    assert "over 2 seeds" in command("report", "out")

    Path("s.toml").write_text(
        'seeds = 3\nproblem = {arms = "entries", shape = [2, 2]}\nmethods = [{name = "B"}]'
    )
    command("run", "s.toml", "--out", "out")
    assert "set aside" in command.notes
    assert_allclose(lpa.load_results("out").value, np.full((3, 1, 1), 8), rtol=2e-3)
    assert lpa.load_results("out/earlier/1").identical(before)
    assert "over 2 seeds" in command("report", "out/earlier/1")


def test_the_seeds_of_an_earlier_version_are_never_mixed_with_new_ones(command):
    copied("policies-2")
    before = lpa.load_results("out/out")
    for out in ("out/out", "fresh"):
        command("run", "out/study.toml", "--out", out, "--seeds", 3)
    assert lpa.load_results("out/out").equals(lpa.load_results("fresh"))
    assert lpa.load_results("out/out/earlier/1").identical(before)


def test_a_folder_with_a_key_that_is_now_refused_still_reports(command):
    copied("results-1")
    (chunk,) = Path("out/chunks").iterdir()
    with zipfile.ZipFile(chunk, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)  # as NumPy 2.0 stored that keyword
    manifest = json.loads(Path("out/study.json").read_text())
    manifest["study"]["problem"]["count"] = 600
    Path("out/study.json").write_text(json.dumps(manifest))
    assert "84.9" in command("report", "out")
