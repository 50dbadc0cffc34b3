"""Choosing and drawing from an offer."""

import jax
import numpy as np
import pytest
from calls import EPS, once
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax._compiler import FAST_COMPILE, lowering_with, supported


@pytest.fixture(params=["cpu", "default"])
def each_platform(request, monkeypatch):
    """Runs a test with the CPU's form of `best`, and with that of the other platforms."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda scores, **forms: forms[request.param](scores))


def test_the_first_of_the_best_available_arms_wins_and_a_nan_gives_none(each_platform, rng):
    scores = rng.choice([-np.inf, -1, 0, 2, np.nan], (300, 5), p=[0.2, 0.3, 0.3, 0.15, 0.05])
    available = rng.random((300, 5)) < 0.7
    offered = np.where(available, scores, -np.inf)
    expected = np.where(np.isnan(offered).any(axis=1), 5, offered.argmax(axis=1))
    assert_array_equal(once(lpa.Offer(available=available).best, scores), expected)


def test_scores_within_eight_rounding_errors_tie_and_the_lowest_index_wins(each_platform):
    scores = -512 * np.array([[1 + 6 * EPS, 1, 2], [1 + 10 * EPS, 1, 2]])
    assert once(lpa.Offer().best, scores).tolist() == [0, 1]


def test_of_tied_arms_the_one_with_the_higher_number_in_the_mask_wins():
    assert once(lpa.Offer(available=np.array([1, 3, 2, 9, 0])).best, np.array([5.0, 5, 5, 4, 6])) == 1


@pytest.mark.parametrize("mask", [None, [2, 1]])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_best_arm_is_found_when_the_terms_of_its_score_nearly_cancel(each_platform, rng, dtype, mask):
    # Unoptimised code may round such a score in two ways, with and without a fused multiply-add.
    radius, widths = rng.uniform(1, 2, (500, 1)).astype(dtype), rng.uniform(1, 2, (500, 2)).astype(dtype)
    best = rng.integers(2, size=500)
    means = (np.where(np.arange(2) == best[:, None], 1e-3, -1e-3) - radius * widths).astype(dtype)
    offer = lpa.Offer(available=mask and np.array(mask))
    choose = jax.jit(jax.vmap(lambda means, radius, widths: offer.best(means + radius * widths)))
    options = {**FAST_COMPILE, "xla_backend_optimization_level": 0}
    with lowering_with(options):
        program = choose.lower(means, radius, widths).compile(supported(options))
    assert_array_equal(program(means, radius, widths), best)


def test_the_best_arm_is_found_even_if_no_score_reaches_their_maximum(each_platform, monkeypatch):
    monkeypatch.setattr("lpa_jax.bandits.offer._lowest_tied", lambda scores: scores.max(keepdims=True) + 1e-6)
    assert once(lpa.Offer().best, np.array([-1.0, -np.inf, 1e-3, 0])) == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_among_many_arms_of_any_size_the_best_is_that_of_numpy(each_platform, rng, dtype):
    sizes = np.array([1e-25, 1e-6, 1, 1e6, 1e35])[:, None]
    scores = (sizes * (rng.integers(-3000, 3000, (2, 5, 70_000)) - [[[0]], [[4000]]]) / 1000).astype(dtype)
    assert_array_equal(once(lpa.Offer().best, scores), scores.argmax(axis=-1))


def test_available_arms_with_no_weight_are_drawn_uniformly():
    offer = lpa.Offer(lpa.arms.entries(2, 2), np.array([False, True, True, False]))
    drawn = once(lambda key: offer.draw(key, np.array([1.0, 0, 0, 0]), (2000,)), jax.random.key(0))
    assert_allclose(np.bincount(drawn, minlength=4) / 2000, [0, 0.5, 0.5, 0], atol=0.04)
