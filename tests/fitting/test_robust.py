"""The responses that a robust fit refuses, and the efficiency of the Student-t loss."""

import numpy as np
import pytest
from calls import each, once
from numpy.testing import assert_allclose
from scipy import stats

import lpa_jax as lpa
from lpa_jax.fitting import robust


def test_responses_are_piled_up_if_a_tenth_and_at_least_three_from_several_arms_sit_at_one_end():
    def case(size, pile, arms, sign=1):
        index = np.where(np.arange(60) < pile, np.arange(60) % arms, 5)
        return index, sign * np.where(np.arange(60) < pile, 0, 1.0 + np.arange(60)), size

    def piled_up(index, response, size):
        return robust.piled_up(lpa.Samples(lpa.arms.entries(2, 3), index, response, size=size))

    piled = [case(50, 5, 2), case(50, 5, 2, -1), case(12, 3, 2)]
    others = [case(50, 4, 2), case(12, 2, 2), case(50, 20, 1), case(50, 60, 2)]
    assert (
        each(piled_up, *map(np.array, zip(*piled, *others, strict=True))).tolist() == [True] * 3 + [False] * 4
    )


@pytest.mark.parametrize(("zeros", "scale"), [(0, 4), (5, 6 / 4), (8, 8 / 9)])
def test_the_scale_is_the_median_residual_or_if_that_is_zero_the_quartile_or_the_mean(zeros, scale):
    residuals = np.r_[np.where(np.arange(9) < zeros, 0, -np.arange(9.0)), 99]
    assert_allclose(once(robust._typical_size, residuals, np.arange(10) < 9), scale)


@pytest.mark.parametrize("noise", [stats.norm(), stats.t(5), stats.laplace()])
def test_the_relative_efficiency_is_that_of_the_asymptotic_variances(noise, rng):
    scale = 3.5 * noise.ppf(0.75)
    slope = noise.expect(lambda r: (1 - (r / scale) ** 2) / (1 + (r / scale) ** 2) ** 2)
    expected = noise.var() * slope**2 / noise.expect(lambda r: (r / (1 + (r / scale) ** 2)) ** 2)
    index, means = np.arange(60_000) % 6, 1e3 * np.arange(6.0)
    samples = lpa.Samples(lpa.arms.entries(2, 3), index, means[index] + 7 * noise.rvs(60_000, rng))
    assert robust.relative_efficiency(samples, means) == pytest.approx(expected, rel=0.03)
