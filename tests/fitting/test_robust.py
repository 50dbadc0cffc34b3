"""The responses that a robust fit refuses, and the weights of the Student-t loss."""

import numpy as np
import pytest
from calls import each, once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.fitting import robust


def test_responses_are_piled_up_if_a_tenth_and_at_least_three_from_several_arms_sit_at_one_end():
    def case(size, pile, arms, sign=1):
        index = np.where(np.arange(60) < pile, np.arange(60) % arms, 5)
        return index, sign * np.where(np.arange(60) < pile, 0, 1.0 + np.arange(60)), size

    def piled_up(index, response, size):
        return robust._piled_up(lpa.Samples(lpa.arms.entries(2, 3), index, response, size=size))

    piled = [case(50, 5, 2), case(50, 5, 2, -1), case(12, 3, 2)]
    others = [case(50, 4, 2), case(12, 2, 2), case(50, 20, 1), case(50, 60, 2)]
    assert (
        each(piled_up, *map(np.array, zip(*piled, *others, strict=True))).tolist() == [True] * 3 + [False] * 4
    )


@pytest.mark.parametrize(("zeros", "scale"), [(0, 4), (5, 6 / 4), (8, 8 / 9)])
def test_the_scale_is_the_median_residual_or_if_that_is_zero_the_quartile_or_the_mean(zeros, scale):
    residuals = np.r_[np.where(np.arange(9) < zeros, 0, -np.arange(9.0)), 99]
    assert_allclose(
        once(robust._student_weights, residuals, np.arange(10) < 9),
        1 / (1 + (residuals / (3.5 * scale)) ** 2),
    )
