"""Draws of arms by inverting the distribution function."""

import jax
import numpy as np
import pytest
import scipy.stats
from calls import once

import lpa_jax as lpa
from lpa_jax.arms.weights import draw


@pytest.mark.parametrize(
    "weights",
    [np.array([3.0, 0, 1, 2, 5]), lpa.ProductWeights(np.array([1.0, 0, 3]), np.array([2.0, 5, 0, 1, 4]))],
    ids=["flat", "product"],
)
def test_draws_follow_weights_of_any_total_and_skip_the_zeros(weights):
    flat = np.asarray(weights)
    counts = np.bincount(once(lambda key: draw(key, weights, 20_000), jax.random.key(0)), minlength=len(flat))
    assert not counts[flat == 0].any()
    assert scipy.stats.chisquare(counts[flat > 0], 20_000 * flat[flat > 0] / flat.sum()).pvalue > 1e-3
