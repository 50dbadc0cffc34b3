"""LowPopArt and Warm-LowPopArt, against the paper's formulas in NumPy."""

import jax
import numpy as np
import oracles
import pytest
from calls import each
from numpy.testing import assert_allclose
from sampled_cases import CASES, DENSE, KEY, RNG, THETA, WEIGHTS, literal

import lpa_jax as lpa
from lpa_jax import _jax
from lpa_jax.estimators.lowpopart import _drawn_in_order

PILOT = THETA + 0.05 * RNG.normal(size=(3, 4))


@pytest.mark.parametrize("case", CASES)
def test_lowpopart_is_the_literal_dilation(case):
    samples, x, y, q = literal(*CASES[case])
    found = lpa.lowpopart(samples, noise=0.3, pilot=PILOT, pilot_error=0.5, delta=0.1)
    expected = oracles.lowpopart(x, y, q, 0.3, PILOT, 0.5, 0.1)
    for ours, theirs in zip((found.matrix, found.unthresholded, found.threshold), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0)
    assert found.rank == 2


def test_warm_lowpopart_is_two_literal_stages():
    samples, x, y, q = literal(DENSE, WEIGHTS)
    pilot = oracles.lowpopart(x[:200], y[:200], q, 3, np.zeros((3, 4)), 2, 0.05)[0]
    assert np.any(pilot)
    expected = oracles.lowpopart(x[200:], y[200:], q, 3, pilot, 3, 0.05)[0]
    assert_allclose(lpa.warm_lowpopart(samples, 3, 2, 0.1).matrix, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("given_q", [False, True])
def test_chunks_of_own_covariates_match_the_dilation(given_q, monkeypatch):
    monkeypatch.setattr(_jax, "BLOCK_ELEMENTS", 4000)  # five chunks, the last overlapping
    x = np.random.default_rng(1).normal(size=(203, 3, 4))
    y = np.einsum("kab,ab->k", x, THETA)
    q = np.eye(12) + 0.1 if given_q else oracles.covariance(x, np.full(203, 1 / 203))
    found = lpa.lowpopart(lpa.Samples(x, None, y, covariance=q if given_q else None), 1, pilot_error=1)
    assert_allclose(
        found.unthresholded, oracles.lowpopart(x, y, q, 1, 0 * THETA, 1, 0.05)[1], atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("estimator", [lpa.lowpopart, lpa.warm_lowpopart, lpa.nuclear_least_squares, lpa.fit])
def test_samples_with_a_size_act_as_their_first_rows(estimator):
    full = literal(DENSE, WEIGHTS)[0]
    masked = lpa.Samples(DENSE, full.index, full.response, WEIGHTS, size=151)
    short = lpa.Samples(DENSE, full.index[:151], full.response[:151], WEIGHTS)
    assert_allclose(estimator(masked).matrix, estimator(short).matrix, atol=1e-7)


def test_public_parts_compose_into_lowpopart():
    samples, _, _, q = literal(DENSE, WEIGHTS)
    nu = np.sqrt(2 * np.log(8 / 0.05) / (oracles.hardness_of(q, 3, 4) * 401)) / 2
    mean = PILOT + lpa.catoni(nu * lpa.one_sample_estimates(samples, PILOT)).mean(axis=0) / nu
    assert_allclose(lpa.threshold_singular_values(mean, rank=1).matrix, oracles.truncated(mean, 1))
    assert_allclose(lpa.lowpopart(samples, 1, PILOT, 1, rank=1).matrix, oracles.truncated(mean, 1))


@pytest.mark.full
@pytest.mark.parametrize("degrees", [200.0, 2.1])
def test_operator_norm_bound_holds_at_its_rate(degrees):
    arms, theta = lpa.arms.operator_ball(KEY, 30, 3, 4), THETA / oracles.nuclear_norm(THETA)

    def noise(key, shape, dtype):
        return jax.random.t(key, degrees, shape, dtype) * (1 - 2 / degrees) ** 0.5

    def trial(key, size):
        drawn = lpa.sample(key, arms, WEIGHTS, theta, 3200, distribution=noise)
        return lpa.lowpopart(
            lpa.Samples(arms, drawn.index, drawn.response, WEIGHTS, size=size), 1, pilot_error=1
        )

    sizes = np.array([200, 3200])
    found = lpa.sweep(trial, KEY, 200, grid={"size": sizes})
    raw, kept = (np.linalg.norm(m - theta, 2, axis=(2, 3)) for m in (found.unthresholded, found.matrix))
    bound = lpa.theory.lowpopart_error_bound(
        oracles.criterion(arms, WEIGHTS, "B"), sizes, 4, noise=1, pilot_error=1
    )
    assert np.all(np.mean((raw > bound / 2) | (kept > bound) | (found.rank > 2), axis=0) <= 0.05)
    assert raw[:, 0].mean() / raw[:, 1].mean() == pytest.approx(4, rel=0.2)


def test_samples_count_as_sorted_from_a_z_score_of_five_in_the_responses_or_the_arms(rng):
    def z_score(column):
        centred = column[:300] - column[:300].mean()
        return abs(centred[1:] @ centred[:-1]) / (centred @ centred) * 300**0.5

    noise, index = rng.normal(size=401), rng.integers(30, size=(41, 400))
    responses = 1e170 * (40 + noise[1:] + np.linspace(-0.6, 0.6, 41)[:, None] * noise[:-1])
    index[20] = np.sort(index[20])
    found = each(
        lambda *given: _drawn_in_order(lpa.Samples(DENSE, *given, WEIGHTS, size=300)), index, responses
    )
    assert found.tolist() == [
        max(z_score(k), z_score(y / 1e170)) < 5 for k, y in zip(index, responses, strict=True)
    ]
