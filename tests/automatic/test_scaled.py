"""`lpa.estimate` on tables whose rows or columns are in different units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rate_cases import ARMS, CELLS, IN_COLUMN, NOISY, SCORES, SEEN, UNITS, pattern

import lpa_jax as lpa


@pytest.mark.parametrize("line", ["large", "small", "faint"])
def test_fit_gives_a_line_in_another_unit_its_own_noise_and_a_faint_one_the_common_noise(line, recorded):
    truth = np.where(IN_COLUMN, 1e5 if line == "large" else 1e-6, 1) * pattern(6)
    noise = 0.002 * np.where(IN_COLUMN, {"large": 1e5, "small": 1e-6, "faint": 1}[line], 1)
    values = truth + noise * np.random.default_rng(0).normal(size=48)
    found = lpa.estimate(lpa.Samples(ARMS, SEEN, values[SEEN]), "fit")
    widths = (found.interval[1] - found.interval[0]) / noise
    assert found.rank == 1 and 0.5 < np.median(widths[IN_COLUMN]) < 8
    assert bool(found.notes) == (line != "faint")
    recorded(widths, rtol=1e-5)


def test_repeats_in_different_units_are_modelled_by_estimate_and_by_fit():
    index, units = np.tile(CELLS, 3), UNITS["a large column"]
    samples = lpa.Samples(
        ARMS, index, (units * SCORES)[index] * np.random.default_rng(0).normal(1, 0.01, 144)
    )
    found = lpa.estimate(samples)
    assert_allclose(found.values / units, SCORES, atol=0.015)
    assert "different scales" in found.notes[0]
    assert_allclose(lpa.fit(samples).predict(ARMS), found.values)
    assert_allclose(lpa.estimate(samples, "least_squares").values / units, SCORES, atol=0.015)


@pytest.mark.parametrize("case", UNITS)
def test_a_users_estimator_is_given_a_table_in_one_unit(case):
    given = []

    def cell_means(samples):
        given.append(np.asarray(samples.response))
        return given[-1].reshape(8, 6)

    found = lpa.estimate(lpa.Samples(ARMS, None, UNITS[case] * NOISY), cell_means)
    assert np.ptp(np.log10(given[-1] / NOISY)) < 1 and "different scales" in found.notes[0]
    assert_allclose(found.values, UNITS[case] * NOISY, rtol=1e-6)
    assert not lpa.estimate(lpa.Samples(ARMS, None, NOISY), cell_means).notes


@pytest.mark.parametrize("estimator", ["posterior", "fit"])
@pytest.mark.parametrize("level", [50.0, 0.0, -1e-9])
def test_equal_values_give_no_differences(level, estimator):
    found = lpa.estimate(lpa.Samples(ARMS, SEEN, np.full(40, level)), estimator)
    assert np.all(np.r_[found.values, *found.interval] == level) and found.noise == 0
    assert "Nothing varies" in found.notes[0]
