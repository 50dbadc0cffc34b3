"""The pooled rate, and the line search of Fisher scoring."""

import numpy as np
from calls import EPS, each
from numpy.testing import assert_array_equal

from lpa_jax.estimators.tally import Tally, pooled_rate
from lpa_jax.families import BERNOULLI, POISSON


def test_the_pooled_rate_of_only_clicks_stays_just_below_one():
    found = each(lambda n: pooled_rate(BERNOULLI, n, n), np.array([[4.0, 5], [1e18, 1e18]]))
    assert found.tolist() == [0.95, 1 - 4 * EPS]


def test_a_long_step_is_cut_to_the_best_share_under_its_penalty(rng):
    counts, sums, eta = np.array([2.0, 5, 3]), np.array([9.0, 1, 4]), np.array([0.2, -0.3, 0.1])
    steps = np.outer(np.geomspace(0.4, 300, 40), [1, -1.2, 0.1])
    linear, square = rng.uniform(0, 4, (2, 40)) * [steps[:, 0], steps[:, 0] ** 2]
    found = each(
        lambda *given: Tally.of_sums(None, counts, sums, POISSON).step_length(eta, *given),
        steps,
        linear,
        square,
    )
    shares = 0.5 ** np.r_[np.arange(8), 8, 11, 14][:, None]
    moved = eta + shares[..., None] * steps
    best = np.argmax(moved @ sums - np.exp(moved) @ counts - linear * shares - square * shares**2 / 2, axis=0)
    assert_array_equal(found, np.where(np.abs(steps).max(axis=1) > 0.5, shares[best, 0], 1))
