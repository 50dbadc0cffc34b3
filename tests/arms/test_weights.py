"""Draws of arms by inverting the distribution function."""

import jax
import numpy as np
import pytest
import scipy.stats
from calls import once
from numpy.testing import assert_allclose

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


ARMS, SHARES = lpa.arms.entries(2, 3, "float32"), np.outer([1, 3], [2, 0, 1]).ravel() / 12
KEY, THETA = jax.random.key(0), np.eye(2, 3, dtype="float32")
EXTREME = {
    "the sum overflows": np.float32(SHARES * 2 * 3e38),
    "the product overflows": lpa.ProductWeights(np.float32([1e30, 3e30]), np.float32([2e30, 0, 1e30])),
    "the product vanishes": lpa.ProductWeights(np.float32([1e-30, 3e-30]), np.float32([2e-30, 0, 1e-30])),
    "subnormal": np.float32(SHARES * 1e-39),
    "wider than the arms": SHARES * 1e300,
}


def explored(weights):
    policy = lpa.policies.explore_then_commit(lambda arms: weights, lambda samples: THETA, 6000)
    return lpa.simulate(KEY, policy, lpa.Bandit(ARMS, THETA), 6000, history=True).arm


@pytest.mark.parametrize("weights", EXTREME.values(), ids=EXTREME)
@pytest.mark.parametrize(
    "source",
    [
        lambda weights: lpa.sample(KEY, ARMS, weights, THETA, 6000).index,
        lambda weights: lpa.Offer(ARMS).draw(KEY, weights, (6000,)),
        lambda weights: lpa.Offer(ARMS, np.ones(6, bool)).draw(KEY, weights, (6000,)),
    ],
    ids=["sample", "offer", "masked offer"],
)
def test_only_the_proportions_of_the_weights_matter_to_a_draw(weights, source):
    assert_follow_the_shares(once(source, weights))


def test_a_policy_explores_by_weights_whose_sum_overflows():
    assert_follow_the_shares(explored(EXTREME["the sum overflows"]))


def assert_follow_the_shares(index):
    counts = np.bincount(index, minlength=6)
    assert not counts[SHARES == 0].any()
    assert scipy.stats.chisquare(counts[SHARES > 0], 6000 * SHARES[SHARES > 0]).pvalue > 1e-3


@pytest.mark.parametrize("weights", EXTREME.values(), ids=EXTREME)
def test_samples_keep_the_proportions_of_weights_of_any_size(weights):
    samples = lpa.Samples(ARMS, [0], np.float32([1]), weights)
    assert_allclose(np.asarray(samples.weights), SHARES, rtol=1e-5)


def test_a_mask_leaves_tiny_weights_their_proportions():
    offer = lpa.Offer(ARMS, np.array([True, False, True, True, False, True]))
    assert_follow_the_shares(offer.draw(KEY, np.float32(np.where(SHARES > 0, 1e-25 * SHARES, 1)), (6000,)))
    assert_follow_the_shares(offer.draw(KEY, np.rint(12 * SHARES).astype(int), (6000,)))
