"""Choosing and drawing from an offer."""

import jax
import numpy as np
from calls import EPS, once
from numpy.testing import assert_allclose

import lpa_jax as lpa


def test_scores_within_eight_rounding_errors_tie_and_the_lowest_index_wins():
    scores = -512 * np.array([[1 + 6 * EPS, 1, 2], [1 + 10 * EPS, 1, 2]])
    assert once(lpa.Offer().best, scores).tolist() == [0, 1]


def test_of_tied_arms_the_one_with_the_higher_number_in_the_mask_wins():
    assert once(lpa.Offer(available=np.array([1, 3, 2, 9, 0])).best, np.array([5.0, 5, 5, 4, 6])) == 1


def test_available_arms_with_no_weight_are_drawn_uniformly():
    offer = lpa.Offer(lpa.arms.entries(2, 2), np.array([False, True, True, False]))
    drawn = once(lambda key: offer.draw(key, np.array([1.0, 0, 0, 0]), (2000,)), jax.random.key(0))
    assert_allclose(np.bincount(drawn, minlength=4) / 2000, [0, 0.5, 0.5, 0], atol=0.04)
