"""The built-in studies at full size, against published values and an independent prototype's."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from planning import schedule_of

import lpa_jax as lpa
from lpa_jax.studies import layout, study_files

EXPECTED = {  # method: (mean at the last x, relative tolerance)
    "recovery-hard": {"Bmin-LPA": (0.042, 0.25), "Bmin-nuc": (0.267, 0.2)},
    "etc": {"LPA-ETC": (7300, 0.2)},
    "etc-notebook": {
        "LPA-ETC, notebook, r overwritten": (7300, 0.2),
        "Nuc-ETC, notebook, r overwritten": (30_500, 0.2),
        "LPA-ETC, notebook": (9910, 0.1),
        "Nuc-ETC, notebook": (42_840, 0.1),
    },
    "estr": {
        "OFUL": (16_534, 0.06),
        "LPA-ESTR": (8080, 0.06),
        "LowESTR": (16_028, 0.2),
        "ESTR": (16_885, 0.2),
        "rO-UCB": (23_794, 0.2),
    },
}


@pytest.mark.full
@pytest.mark.parametrize("study", EXPECTED)
def test_study_lands_on_its_values(study, tmp_path):
    # Other tests run unoptimised code, in which millions of rounds would take a quarter of an hour.
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "lpa_jax", "run", study, "--out", tmp_path / "out"]
    subprocess.run(command, check=True, env=environment)
    results = lpa.load_results(tmp_path / "out")
    assert not results.failed.any()
    for method, (value, tolerance) in EXPECTED[study].items():
        assert float(results.value.sel({"method": method}).isel(x=-1).mean()) == pytest.approx(
            value, rel=tolerance
        )


@pytest.mark.full
@pytest.mark.parametrize("name", study_files.built_in())
def test_every_built_in_study_is_listed_and_traces(name, command):
    assert name in command("list")
    described = study_files.read_study_file(study_files.locate(name)).description
    assert set(described.parts) <= set(study_files.built_in())
    if described.parts:
        return
    ratings = np.random.default_rng(0).integers(1, 6, (60, 70)).astype(float)
    ratings[np.eye(60, 70, dtype=bool) & (name == "movielens")] = np.nan
    pandas.DataFrame(ratings).to_csv("data.csv")
    keys = described.model_dump(exclude_defaults=True)
    if "dimension" in described.grid:  # each dimension is the same programs again
        keys["grid"] = {"dimension": described.grid["dimension"][:1]}
    schedule = schedule_of(lpa.Study(**keys), Path("data.csv"))
    assert len(schedule.cells) == len(layout.curves(schedule.study))
    assert all(launch.fingerprint for launch in schedule.scored)  # so that it can resume
