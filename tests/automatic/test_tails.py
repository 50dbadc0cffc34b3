"""When `lpa.estimate` switches to the robust loss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rate_cases import ARMS, CELLS, pattern

import lpa_jax as lpa

INDEX = np.tile(CELLS, 20)


def drawn(noise, seed):
    return lpa.Samples(ARMS, INDEX, pattern(0)[INDEX] + 0.1 * noise(np.random.default_rng(seed), len(INDEX)))


def test_heavy_tails_get_the_robust_fit_unless_the_estimator_is_named():
    samples = drawn(lambda rng, n: rng.standard_t(1.2, n), 0)
    found, named = lpa.estimate(samples), lpa.estimate(samples, "fit")
    assert "heavy tails" in found.notes[0] and not named.notes
    assert_allclose(found.matrix, lpa.fit(samples, robust=True).matrix)
    assert np.abs(found.values - pattern(0)).max() < 0.1 < np.abs(named.values - pattern(0)).max()


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, n: rng.normal(size=n),
        lambda rng, n: rng.normal(size=n) * np.exp(pattern(0)[INDEX] * 2),
        lambda rng, n: rng.lognormal(size=n) - np.exp(0.5),
    ],
    ids=["Gaussian", "uneven", "skewed"],
)
def test_other_noise_keeps_least_squares(noise):
    assert not any(lpa.estimate(drawn(noise, seed)).notes for seed in range(3))
