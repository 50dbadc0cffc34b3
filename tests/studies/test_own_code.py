"""Studies whose methods name their parts, and the keys that a method cannot use."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax.studies import study_files, usable

OWN = """
import jax.numpy as jnp
import lpa_jax as lpa

def instance(key, dtype):
    return lpa.arms.entries(2, 3, dtype), jnp.arange(6, dtype=dtype).reshape(2, 3)

def first_arm(arms):
    return jnp.arange(len(arms)) == 0

def mostly_third_arm(covariance):
    return jnp.sum(jnp.array([1, 1, 1, 1, 400, 1]) / jnp.diag(covariance)) / 625

def counting(samples, best=1):
    return jnp.zeros(6).at[best].set(len(samples.index)).reshape(2, 3)

def largest(estimate, environment):
    return estimate.max()

def no_environment(bandit):
    return bandit.arms

def scaled(bandit, factor):
    return lpa.Bandit(bandit.arms, factor * bandit.theta)

class Labelled(lpa.Bandit):
    pass

class Mirrored(lpa.Bandit):
    def means(self, state, arms):
        return -arms.values(self.theta)

def labelled(bandit):
    return Labelled(bandit.arms, bandit.theta)

def mirrored(bandit):
    return Mirrored(bandit.arms, bandit.theta)

TRACES = []

def tallying(samples):
    TRACES.append("tallying")
    return jnp.zeros((2, 3)).at[0, 1].set(samples.tally()[0].sum())

def wrapped(samples):
    return lpa.lowpopart(samples, 1.0, pilot_error=5.0)
"""
PROBLEM = 'seeds = 2\n[problem]\narms = "swapped:instance"\nhorizon = 100\ncheckpoints = 2\n'
COMMIT = 'policy = "explore_then_commit"\nestimator = "swapped:counting"\noptions = { exploration = 50 }\n'


@pytest.fixture
def run(command):
    Path("swapped.py").write_text(OWN)

    def run(*methods, top="version = 3", problem=PROBLEM, fails=False):
        tables = "".join(f'[[methods]]\nname = "m{i}"\n{method}\n' for i, method in enumerate(methods))
        Path("s.toml").write_text(f"{top}\n{problem}{tables}")
        printed = command("run", "s.toml", "--out", "out", fails=fails)
        return printed if fails else lpa.load_results("out")

    return run


def test_a_policy_gets_its_design_estimator_environment_and_measures(run, command):
    """Arm k has the mean k, so the regrets follow by counting."""
    own = COMMIT + 'design = "swapped:first_arm"\n'
    results = run(
        own,
        own + 'estimator_options = { best = 4 }\nenvironment = "swapped:scaled"',
        top='version = 3\nrecord = ["swapped:largest", "simple_regret", "frobenius"]',
        problem=PROBLEM + "options = { factor = 2.0 }\n",
    )
    assert_allclose(results.value[0], [[250, 450], [500, 600]])
    last = results.isel(seed=1, x=-1)
    assert_allclose([last.largest, last.simple_regret], [[50, 50], [4, 2]])
    assert_allclose(last.frobenius[0], np.linalg.norm(np.arange(6) - 50 * np.eye(6)[1]), rtol=1e-6)
    assert "largest" in command("report", "out", "--measure", "largest", "--against", "m0")


@pytest.mark.full
def test_a_policy_explores_from_the_design_of_a_users_criterion(run):
    """The weights are in proportion to the roots of the costs, so arm 2 gets 0.8 and each other 0.04."""
    problem = PROBLEM.replace("100", "10000")
    method = COMMIT.replace("50", "5000") + 'criterion = "swapped:mostly_third_arm"'
    assert_allclose(run(method, problem=problem).value[:, 0, 0] / 5000, 0.8 * 3 + 0.04 * 12, rtol=0.015)


def test_a_built_in_policy_explores_from_the_design_that_it_is_given(run):
    np.save("arms.npy", arms := np.random.default_rng(0).normal(size=(9, 2, 2)) * [[1, 1], [0.2, 3]])
    Path("given.py").write_text("import numpy\ndef both(key):\n return numpy.load('arms.npy'), numpy.eye(2)")
    problem = 'seeds = 2\n[problem]\narms = "given:both"\nhorizon = 200000\ncheckpoints = 1\n'
    method, means = 'policy = "lpa_etc"\noptions = { exploration = 200000 }\n', np.trace(arms, 0, 1, 2)
    found = run(method, method + 'design = "D"', top="", problem=problem).value.mean("seed")[:, 0] / 200_000
    expected = [lpa.optimal_design(arms, name).weights @ (means.max() - means) for name in "BD"]
    assert abs(expected[0] / expected[1] - 1) > 0.05
    assert_allclose(found, expected, rtol=0.01)


def test_an_estimator_gets_each_sample_size_and_is_traced_once_unless_it_reads_the_arrays(run):
    problem = 'seeds = 2\nrecord = ["swapped:largest"]\n[problem]\narms = "swapped:instance"\n'
    problem += "[grid]\nsamples = [200, 400, 900]\n"
    names = "swapped:tallying", "swapped:counting", "swapped:wrapped", "lowpopart"
    results = run(*(f'estimator = "{name}"' for name in names), problem=problem)
    assert_array_equal(results.largest[:, :2], np.broadcast_to([200, 400, 900], (2, 2, 3)))
    assert_allclose(results.value[:, 2], results.value[:, 3], rtol=1e-5)
    assert sys.modules["swapped"].TRACES == ["tallying"]


def test_a_subclass_of_bandit_has_the_built_in_measures_unless_it_has_other_means(run):
    top = 'version = 3\nrecord = ["frobenius", "simple_regret"]'
    results = run(COMMIT, COMMIT + 'environment = "swapped:labelled"', top=top)
    assert_array_equal(results["simple_regret"].isel(x=-1), 4)
    assert_allclose(results["frobenius"].isel(x=-1), np.linalg.norm([0, 49, 2, 3, 4, 5]), rtol=1e-6)
    shutil.rmtree("out")
    refusal = run(COMMIT + 'environment = "swapped:mirrored"', top=top, fails=True)
    assert "cannot be recorded" in refusal


UNUSED = [
    ('policy = "oful"\ndesign = "D"', "", "", "cannot use design"),
    ('policy = "oful"', "tol = 0.1", "", "none can use tol"),
    ('policy = "oful"', "", "m = 2.0\n", "can use problem.m"),
    ('policy = "oful"', "", "count = 9\n", "cannot use problem.count"),
]


@pytest.mark.parametrize(("method", "top", "more", "message"), UNUSED)
@pytest.mark.parametrize("version", ["version = 1", "version = 2", "version = 3", ""])
def test_an_unused_key_is_refused_in_every_version(version, method, top, more, message, run):
    problem = f'[problem]\narms = "entries"\nshape = [2, 3]\nhorizon = 9\n{more}'
    assert message in run(method, top=f"{version}\n{top}", problem=problem, fails=True)


def given(key):
    return lpa.arms.entries(2, 3), np.ones((2, 3))


@pytest.mark.parametrize(
    ("problem", "more", "message"),
    [
        ({"arms": "entries", "shape": [2, 3], "noise": 0.5}, {}, "cannot use problem.noise"),
        ({"arms": given}, {"grid": {"count": [6, 600]}}, "cannot use problem.count"),
        ({"arms": given, "l": 0.5}, {}, "can use problem.l"),
        ({"arms": given}, {"grid": {"dimension": [2, 3]}}, "cannot use the shape"),
        (
            {"arms": given, "singular_values": [2.0], "samples": 9},
            {"methods": [{"name": "m", "estimator": "fit"}]},
            "cannot use singular_values",
        ),
        ({"arms": "screen", "rank": 2}, {"methods": [{"name": "m", "search": "random"}]}, "use problem.rank"),
    ],
)
def test_a_key_that_the_arms_do_not_follow_is_refused(problem, more, message):
    with pytest.raises(ValueError, match=message):
        lpa.Study(**{"problem": problem, "methods": [{"name": "B"}], **more}).run()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ('policy = "oful"\nestimator = "fit"', "takes no estimator"),
        ('policy = "oful"\ncriterion = "swapped:mostly_third_arm"', "takes no design"),
        ('policy = "lpa_etc"\nestimator = "fit"\noptions = { warm = false }', "policy's own estimator"),
        ('policy = "lpa_etc"\nestimator = "posterior"', "needs more than samples"),
        ('policy = "lpa_etc"\nestimator_options = { rank = 1 }', "for the estimator of a policy"),
        (COMMIT + "estimator_options = { bets = 1 }", "nearest valid one is 'best'"),
        (COMMIT + 'design = "G2"', "module:function"),
        ('policy = "oful"\nenvironment = "swapped:no_environment"', "must return an lpa.Environment"),
    ],
)
def test_a_part_that_cannot_be_used_is_refused_in_every_version(method, message, run):
    assert message in run(method, top="version = 2", fails=True)


@pytest.mark.parametrize("name", study_files.built_in())
def test_a_built_in_study_has_no_unused_key(name):
    study = lpa.Study._of_file(study_files.read_study_file(study_files.locate(name)))
    assert study._parts or usable.usable(study._description, study._load).methods


@pytest.mark.parametrize("module", ["mine", "json"])
def test_each_part_of_a_collection_runs_the_module_beside_it(module, command):
    for folder, level in (("a", 0.0), ("b", 5.0)):
        Path(folder).mkdir()
        Path(folder, "levels.py").write_text(f"LEVEL = {level}")
        Path(folder, f"{module}.py").write_text(
            "import numpy\nfrom levels import LEVEL\ndef flat(samples):\n return numpy.full((2, 2), LEVEL)"
        )
        Path(folder, f"{folder}.toml").write_text(
            'seeds = 2\n[problem]\narms = "entries"\nshape = [2, 2]\nsamples = 9\n'
            f'[[methods]]\nname = "m"\ndesign = "uniform"\nestimator = "{module}:flat"'
        )
    Path("both.toml").write_text('parts = ["a/a.toml", "b/b.toml"]')
    command("run", "both.toml", "--out", "out")
    first, second = pandas.read_csv("out/summary.csv")["mean"]
    assert first == pytest.approx(1) and 9 <= second <= 11
