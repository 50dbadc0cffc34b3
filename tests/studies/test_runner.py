"""Running, resuming and reporting a study."""

import errno
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from planning import files_in, watch_runs

import lpa_jax as lpa
from lpa_jax.sweeps import chunks

OWN = """
import jax.numpy as jnp

def zero(samples):
    return jnp.zeros(samples.arms.shape[1:])

def flaky(samples):
    return zero(samples) + jnp.where(samples.response[0] > 0, jnp.nan, 0)
"""
STUDY = """
seeds = 6
[problem]
arms = "entries"
shape = [2, 3]
[grid]
samples = [10, 20]
[[methods]]
name = "zero"
design = "uniform"
estimator = "own_methods:zero"
[[methods]]
name = "flaky"
design = "uniform"
estimator = "own_methods:flaky"
"""


@pytest.fixture
def study(command):
    Path("own_methods.py").write_text(OWN)
    Path("study.toml").write_text(STUDY, "utf-8-sig")
    return lambda *more, fails=False: command("run", "study.toml", "--out", "out", *more, fails=fails)


def means(folder, x):
    summary = pandas.read_csv(Path(folder, "summary.csv"))
    return summary[summary.x == x].set_index("method")["mean"]


@pytest.mark.renders
def test_recovery_lands_on_an_independent_prototypes_values(command):
    """The published ones are 0.075 and 0.17, then 0.027 and 0.054; docs/reproduction.md compares them."""
    assert "Bmin-LPA" in command("run", "recovery", "--out", "out")
    assert_allclose(means("out", 1000)[["Bmin-LPA", "Bmin-nuc"]], [0.082, 0.172], rtol=0.13)
    assert_allclose(means("out", 10_000)[["Bmin-LPA", "Bmin-nuc"]], [0.027, 0.056], rtol=0.13)
    assert Path("out/summary.csv").read_text().startswith("method,x,mean,sd,seeds\n")
    assert Path("out/figure.pdf").read_bytes().startswith(b"%PDF")
    assert xarray.load_dataset("out/results.nc").value.shape == (60, 4, 10)
    assert {"format", "study", "packages", "device"} <= json.loads(Path("out/study.json").read_text()).keys()


@pytest.mark.renders
def test_failed_seeds_are_listed_and_not_averaged(study):
    printed, results = study(), lpa.load_results("out")
    failed = np.flatnonzero(results.failed.sel({"method": "flaky", "x": 10}))
    assert 0 < len(failed) < 6
    assert f"left out of the means: {', '.join(map(str, failed))}." in printed
    assert pandas.read_csv("out/failures.csv").seed.unique().tolist() == failed.tolist()
    assert pandas.read_csv("out/summary.csv").seeds.tolist() == [6, 6, 6 - len(failed), 6 - len(failed)]
    assert_allclose(means("out", 10), 1, rtol=1e-5)


def test_an_unconverged_design_is_a_failure(command):
    Path("s.toml").write_text(
        'tol = 1e-12\n[problem]\narms = "hard"\nshape = [2, 2]\n[[methods]]\nname = "B"\n'
    )
    assert "Every seed" in command("run", "s.toml", "--seeds", 1, "--out", "out", fails=True)
    assert pandas.read_csv("out/failures.csv").cause.tolist() == ["not converged"]


def test_resuming_computes_only_what_is_missing(study, command, monkeypatch):
    study()
    runs = watch_runs(monkeypatch)
    study("--seeds", 9)
    assert runs == [[6, 7, 8]] * 4
    whole, chunk = lpa.load_results("out"), min(Path("out/chunks").iterdir())
    content = bytearray(chunk.read_bytes())
    content[content.index(b"0.0.npy") + 170] ^= 1
    chunk.write_bytes(content)
    assert "Unfinished run: 6 of 9 seeds. 1 chunks are damaged" in command("report", "out")
    study("--seeds", 2)
    assert runs[4:] == [[0, 1, 2]]
    assert_array_equal(lpa.load_results("out").value, whole.value)


def test_a_full_disk_loses_nothing(study, monkeypatch):
    study("--seeds", 3)

    def full(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        assert "No space left" in study(fails=True)
    assert sorted(Path("out/chunks").iterdir()) == chunks.chunk_files(Path("out"))
    assert lpa.load_results("out").damaged == 0
    study()
    assert lpa.load_results("out").seed.values.tolist() == list(range(6))


def test_a_refused_run_changes_nothing(study, command):
    study()
    Path("all.toml").write_text('parts = ["study.toml"]')
    Path("unused.toml").write_text(STUDY.replace("[2, 3]", "[2, 3]\nnoise = 0.5\ncount = 9"))
    Path("broken.toml").write_text(STUDY.replace('flaky"\n', 'flaky"\noptions = { a = 1 }\n', 1))
    before = files_in(Path())
    with chunks.only_writer(Path("out")):
        assert "Another run" in study("--seeds", 9, fails=True)
    assert "holds other files" in command("run", "study.toml", "--out", ".", fails=True)
    assert "holds a single study" in command("run", "all.toml", "--out", "out", fails=True)
    assert "cannot use problem.count" in command("run", "unused.toml", "--out", "out", fails=True)
    assert "unknown option 'a'" in command("run", "broken.toml", "--out", "out", fails=True)
    assert files_in(Path()) == before


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_killed_run_leaves_nothing_that_stops_the_next(number, study, monkeypatch, caplog):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(number, "no locks here")))
    write = chunks.write_chunk

    def write_and_copy(folder, *rest):
        write(folder, *rest)
        if not Path("killed").exists():
            shutil.copytree(folder, "killed")  # what a kill at this moment would leave

    monkeypatch.setattr(chunks, "write_chunk", write_and_copy)
    study()
    whole = lpa.load_results("out").value
    shutil.rmtree("out")
    Path("killed").rename("out")
    assert len(lpa.load_results("out").value) < len(whole)
    study()
    assert_array_equal(lpa.load_results("out").value, whole)
    assert "has no locks" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shape", "shap", "unknown key 'shap'; the nearest valid one is 'shape'"),
        ("seeds = 6", "seeds = 'six'", "seeds: input should be a valid integer"),
        ("seeds = 6", "version = 4", "format version 4"),
        ("seeds = 6", 'version = "1"', "no quotes"),
        ("[grid]", "[grid", "not valid TOML"),
        ("own_methods:zero", "absent:zero", "Cannot load"),
        ('"own_methods:zero"', '"lowpopart"\noptions = { detla = 0.1 }', "nearest valid one is 'delta'"),
        ("[2, 3]", "[2, 3]\nrank = 3", "rank is 3"),
    ],
)
def test_a_slip_in_a_study_file_is_named(old, new, message, study):
    Path("study.toml").write_text(STUDY.replace(old, new))
    assert message in study(fails=True)
    assert not Path("out").exists()


@pytest.mark.renders
def test_a_collection_has_an_index_and_slopes(study, command):
    Path("b.toml").write_text(
        'seeds = 4\n[problem]\narms = "entries"\nshape = [2, 3]\n[grid]\nhorizon = [2000, 8000]\n'
        '[[methods]]\nname = "random"\npolicy = "uniform"\nslope = 1\n'
    )
    Path("all.toml").write_text('parts = ["study.toml", "b.toml"]')
    command("run", "all.toml", "--out", "out")
    assert pandas.read_csv("out/b/slopes.csv").fitted[0] == pytest.approx(1, abs=0.02)
    assert "\nb/random,2000," in Path("out/summary.csv").read_text()
    assert 'src="b/figure.png"' in Path("out/index.html").read_text()
    assert pandas.read_csv("out/summary.csv").method.unique().tolist() == [
        "study/zero",
        "study/flaky",
        "b/random",
    ]


def test_the_summary_gives_the_sample_standard_deviation(command):
    Path("s.toml").write_text(STUDY.replace('"own_methods:zero"', '"least_squares"').replace("10, 20", "200"))
    Path("own_methods.py").write_text(OWN)
    command("run", "s.toml", "--out", "out")
    values, row = lpa.load_results("out").value[:, 0, 0].values, pandas.read_csv("out/summary.csv").iloc[0]
    assert_allclose([row["mean"], row.sd], [values.sum() / 6, np.sqrt(np.var(values) * 6 / 5)], rtol=1e-5)
