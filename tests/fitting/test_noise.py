"""Each arm's own noise, against the variances that made its scatter."""

import numpy as np
from calls import each
from numpy.testing import assert_allclose
from scipy import stats

import lpa_jax as lpa
from lpa_jax.fitting.noise import ArmNoise, arm_noise, no_quieter_than_seen, student_factor


def test_noise_is_found_by_mean_by_row_and_by_arm_and_even_noise_stays_even(rng):
    values, freedom = rng.normal(size=600), np.full(600, 4.0)
    by_row, by_arm = np.repeat(rng.lognormal(size=20), 30), rng.lognormal(0, 1.5, 600)
    truths = 7 * np.array([np.ones(600), np.exp(values), by_row, by_arm])
    squares = truths * rng.chisquare(4, truths.shape)
    found = each(lambda squares: arm_noise(lpa.arms.entries(20, 30), values, squares, freedom), squares)
    ours, raw = (np.sqrt(np.mean(np.log(x / truths) ** 2, axis=1)) for x in (found.variances, squares / 4))
    assert np.all(ours < raw * [0.1, 0.5, 0.3, 0.95])
    assert np.ptp(found.variances[0]) == 0 and np.all(found.widening[0] == 1)
    assert np.all(found.widening[3] > 1.3)


def test_only_clearly_uneven_variances_are_raised_to_those_of_their_repeats():
    squares, freedom = np.array([2, 20, 30.0]), np.array([4, 4, 1.0])
    moderated = np.array([[1, 1.2, 1.4], [1, 3, 9]])
    found = each(
        lambda variances: no_quieter_than_seen(ArmNoise(variances, 1.0), squares, freedom), moderated
    )
    assert_allclose(found.variances, [[1, 1.2, 1.4], [1, 5, 9]])


def test_students_factor_is_the_squared_ratio_of_the_quantiles():
    degrees = np.array([1, 2, 4, 10, 100.0])
    assert_allclose(student_factor(degrees), (stats.t.ppf(0.975, degrees) / 1.96) ** 2, rtol=0.03)
