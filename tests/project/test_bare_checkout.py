"""A GPU's machine may have the JAX stack and no network, so a checkout must work there as it is."""

import importlib.metadata
import json

import pytest
from bare import bare_checkout

import lpa_jax as lpa

SWEEP = """
import importlib.util
import jax, numpy as np, lpa_jax as lpa
from lpa_jax import *

assert not any(map(importlib.util.find_spec, ["pandas", "pydantic", "filelock", "pytest"]))
arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])

def corner(key):
    return lpa.sample(key, arms, [0, 0, 0, 0, 0, 1], theta, n=100, noise=0.1).response.mean()

print(lpa.__version__, round(float(lpa.sweep(corner, jax.random.key(0), 100).mean()), 2))
"""


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    return bare_checkout(tmp_path_factory.mktemp("checkout"))


def test_it_imports_and_sweeps(python):
    done = python("-c", SWEEP)
    assert done.stdout.split() == [importlib.metadata.version("lpa-jax"), "4.0"], done.stderr


def test_the_package_lists_its_public_names_and_has_no_other():
    assert {"arms", "sweep", "Live"} <= set(dir(lpa))
    with pytest.raises(AttributeError, match="module 'lpa_jax' has no attribute 'swep'"):
        _ = lpa.swep


def test_a_piece_of_the_gpu_report_runs(python, tmp_path):
    done = python("experiments/gpu_report/run.py", "million", "numba", "recovery", "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    (path,) = tmp_path.glob("*.jsonl")
    setting, copy, product, sweep, kernels, study = map(json.loads, path.read_text().splitlines())
    assert (setting["platform"], copy["name"], product["name"]) == ("cpu", "copy", "float32")
    assert sweep["mean"] == pytest.approx(0.067, abs=0.002)  # The plain JAX peer gives this too.
    assert kernels["skipped"] == "numba-cuda is not installed"
    assert study["skipped"] == "typer is not installed"
    assert "| trial | lpa_jax, sweep | 10,000 |" in path.with_suffix(".md").read_text(encoding="utf-8")


def test_the_gpu_report_names_its_pieces_to_one_who_misspells(python):
    done = python("experiments/gpu_report/run.py", "ofull")
    assert done.returncode == 2
    assert "there is no piece ofull; choose from card, check" in done.stderr
