"""Rows and columns on different scales."""

import numpy as np
import pytest
from rate_cases import ARMS, KEY, NOISY, SCORES, SEEN, UNITS

import lpa_jax as lpa
from lpa_jax.tables.cells import cells_of


@pytest.mark.parametrize("case", UNITS)
def test_lines_on_different_scales_do_not_ruin_each_other(case):
    belief = lpa.posterior(KEY, lpa.Samples(ARMS, SEEN, (UNITS[case] * NOISY)[SEEN]))
    errors = np.abs(belief.matrix.ravel() / UNITS[case] - SCORES)
    assert errors.mean() < 0.02 and np.quantile(errors, 0.9) < 0.05


def test_a_line_that_stays_near_zero_among_others_that_come_as_near_keeps_the_common_unit():
    yields = np.random.default_rng(0).uniform(size=(30, 40)) ** 4 * 100
    yields[0] = np.random.default_rng(1).uniform(0, 1, 40)
    assert not np.ptp(cells_of(lpa.Samples(lpa.arms.entries(30, 40), None, yields.ravel()))[1].unit)
