"""The sums for each arm, against NumPy."""

import numpy as np
import pytest
from calls import each
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.fitting.evidence import evidence_of


@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_offset_costs_the_scatter_no_digits_and_padding_is_left_out(weighted, rng):
    arms, index = lpa.arms.entries(2, 3).astype("float32"), np.r_[4, rng.integers(4, size=5999)]
    weights = np.float32(rng.uniform(1, 3, 6000) if weighted else np.ones(6000))
    responses = np.float32(1024 + rng.normal(size=(2, 6000)))

    def found(response):
        data = evidence_of(lpa.Samples(arms, index, response, size=5000), weights if weighted else None, 0)
        return data.means * data.unit, data.within * data.unit**2, data.repeats

    means, within, repeats = (x[1, :5] for x in each(found, responses))
    k, w, y = index[:5000], np.float64(weights[:5000]), np.float64(responses[1, :5000])
    true_means = np.bincount(k, w * y) / np.bincount(k, w)
    assert_allclose(means, true_means, rtol=5e-7)
    assert_allclose(within, np.bincount(k, w * (y - true_means[k]) ** 2), rtol=1e-5, atol=1e-20)
    assert_allclose(repeats, np.bincount(k) - 1)
