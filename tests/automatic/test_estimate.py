"""`lpa.estimate`, against closed forms and the command."""

from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import oracles
import pandas
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa

RNG, ARMS, CELLS = np.random.default_rng(0), lpa.arms.entries(3, 4), np.arange(12)
TABLE = 500 + 40 * RNG.normal(size=(3, 4))
SAMPLES = lpa.Samples(ARMS, CELLS, TABLE.ravel())


def test_a_full_table_gets_its_truncated_svd_from_the_library_and_the_command(command):
    found = lpa.estimate(SAMPLES, rank=2)
    assert (found.estimator, found.rank, found.converged) == ("fit", 2, True)
    assert_allclose(found.matrix, oracles.truncated(TABLE, 2), rtol=1e-5)
    pandas.DataFrame(TABLE, list("abc"), list("wxyz")).to_csv("table.csv")
    command("estimate", "table.csv", "--rank", 2, "--out", "out.csv")
    assert_allclose(pandas.read_csv("out.csv", index_col=0), found.matrix, rtol=1e-4)


def test_each_response_weighs_as_its_trials(rng):
    trials = rng.integers(20, 90, 24)
    clicks = rng.binomial(trials, np.tile(rng.uniform(0.2, 0.8, 12), 2))
    samples = lpa.Samples(ARMS, np.tile(CELLS, 2), clicks / trials)
    found = lpa.estimate(samples, rank=3, family="bernoulli", trials=trials)
    assert_allclose(found.values, clicks.reshape(2, 12).sum(0) / trials.reshape(2, 12).sum(0), atol=5e-3)


@pytest.mark.full
def test_a_partly_filled_table_goes_to_the_posterior():
    found = lpa.estimate(lpa.Samples(ARMS, CELLS[:9], TABLE.ravel()[:9]))
    assert found.estimator == "posterior"
    assert np.all((found.interval[0] < found.values) & (found.values < found.interval[1]))


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("do not apply to posterior", {"estimator": "posterior", "rank": 1}),
        ("trials are for clicks and counts", {"trials": np.ones(12)}),
        ("noise does not apply to fit", {"noise": 1.0}),
        ("robust does not apply to lowpopart", {"estimator": "lowpopart", "robust": True}),
        ("are for posterior", {"rank": 1, "row_features": np.ones((3, 1))}),
        ("a name or a function", {"estimator": 3}),
    ],
)
def test_an_argument_that_does_not_apply_is_refused(message, arguments):
    with pytest.raises(ValueError, match=message):
        lpa.estimate(SAMPLES, **arguments)


def test_estimate_refuses_to_be_traced():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lpa.estimate)(SAMPLES)


def test_a_result_that_did_not_converge_is_refused_and_nothing_is_written(command):
    offset = lpa.Samples(ARMS, CELLS, 1e15 + TABLE.ravel())
    with pytest.raises(ValueError, match=r"fit did not converge.*centre the features and responses"):
        lpa.estimate(offset, rank=2)
    with pytest.raises(ValueError, match="did not converge"):
        lpa.estimate(SAMPLES, lambda _: SimpleNamespace(matrix=TABLE, converged=False))
    pandas.DataFrame({"row": CELLS // 4, "column": CELLS % 4, "value": offset.response}).to_csv(
        "table.csv", index=False
    )
    message = command(
        "estimate",
        "table.csv",
        "--rank",
        2,
        "--keep",
        "0,2,3",
        "--out",
        "out.csv",
        "--plot",
        "out.png",
        fails=True,
    )
    assert "did not converge" in message and [path.name for path in Path().iterdir()] == ["table.csv"]
