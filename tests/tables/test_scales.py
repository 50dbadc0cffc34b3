"""Rows and columns on different scales."""

import itertools

import numpy as np
import pytest
from calls import EPS
from rate_cases import ARMS, CELLS, IN_COLUMN, IN_ROW, KEY, NOISY, SCORES, SEEN, UNITS

import lpa_jax as lpa
from lpa_jax.tables.cells import cells_of


def relative_units(samples):
    units = cells_of(samples)[1].unit
    return None if np.allclose(units / units.min(), 1) else units / units.min()


@pytest.mark.parametrize("case", UNITS)
def test_lines_on_different_scales_do_not_ruin_each_other(case):
    belief = lpa.posterior(KEY, lpa.Samples(ARMS, SEEN, (UNITS[case] * NOISY)[SEEN]))
    errors = np.abs(belief.matrix.ravel() / UNITS[case] - SCORES)
    assert errors.mean() < 0.02 and np.quantile(errors, 0.9) < 0.05


def test_a_line_that_stays_near_zero_among_others_that_come_as_near_keeps_the_common_unit():
    yields = np.random.default_rng(0).uniform(size=(30, 40)) ** 4 * 100
    yields[0] = np.random.default_rng(1).uniform(0, 1, 40)
    assert not np.ptp(cells_of(lpa.Samples(lpa.arms.entries(30, 40), None, yields.ravel()))[1].unit)


@pytest.mark.parametrize("case", UNITS)
def test_the_relative_units_are_near_the_true_ones(case, recorded):
    index = np.r_[np.arange(48), SEEN]
    response = UNITS[case][index] * (SCORES[index] + 0.005 * np.random.default_rng(1).normal(size=88))
    found = relative_units(lpa.Samples(ARMS, index, response)).ravel()
    assert np.abs(np.log10(found / (UNITS[case] / UNITS[case].min()))).max() < 1
    assert relative_units(lpa.Samples(ARMS, index, response / UNITS[case][index])) is None
    recorded(np.log(found))


@pytest.mark.parametrize("shape", [(30, 4), (4, 30)])
def test_of_rows_and_columns_the_side_whose_lines_vary_less_is_rescaled(shape):
    along = np.geomspace(1, 1e6, shape[0])[:, None]
    table = along * np.random.default_rng(0).normal(5, 1, shape) * np.geomspace(1, 2, shape[1])
    units = relative_units(lpa.Samples(lpa.arms.entries(*shape), None, table.ravel()))
    assert not np.ptp(units, axis=1).any() and units[-1, 0] > 1e4 * units[0, 0]


def test_a_line_gets_its_own_unit_more_often_the_farther_its_scale_is_from_the_rest(recorded):
    """The tables are partly filled, repeat some cells, and have Gaussian, skewed or rounded values."""
    rng, factors, found = np.random.default_rng(0), np.geomspace(1, 1e4, 9), []
    for factor, trial in itertools.product(factors, range(60)):
        index = rng.integers(48, size=rng.integers(20, 150))
        table = [rng.normal(3, 1, 48), rng.exponential(size=48) ** 2, np.round(rng.normal(size=48))][
            trial % 3
        ]
        line = [IN_ROW, IN_COLUMN, ~IN_COLUMN, CELLS < 18][trial % 4]
        values = table[index] + (trial % 5 > 0) * 0.1 * rng.normal(size=len(index))
        values = np.where(line[index], factor * (values + 30 * (trial % 7 == 0)), values)
        scales = cells_of(lpa.Samples(ARMS, index, values + (trial % 5 == 0) * 1e-3 * np.sin(index)))[1]
        found.append([np.log(scales.unit), scales.level / scales.unit])
    log_units, levels = np.swapaxes(found, 0, 1)
    shares = np.mean(np.ptp(log_units, axis=(1, 2)).reshape(9, 60) > 1e-9, axis=1)
    assert shares[0] < 0.2 and shares[2] < shares[4] and shares[-1] > 0.7
    recorded(log_units, levels, rtol=1e-9)


@pytest.mark.parametrize(("errors", "own_unit"), [(10, False), (14, True)])
def test_a_line_that_varies_only_by_the_rounding_of_its_values_and_its_mean_is_constant(errors, own_unit):
    """A column has eight values, and each of those adds one error to the four of the dtype."""
    table = np.random.default_rng(0).normal(size=48) / 9
    table[IN_COLUMN] = 0.25 * (1 + errors * EPS * (-1) ** np.arange(8))
    assert (relative_units(lpa.Samples(ARMS, None, table)) is not None) == own_unit
