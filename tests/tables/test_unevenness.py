"""The cells' noise variances, as their repeats show them."""

import jax.numpy as jnp
import numpy as np
from calls import once
from numpy.testing import assert_allclose, assert_array_equal

from lpa_jax.tables.unevenness import relative_variances

REPEATS = np.full((30, 40), 4.0)


def test_even_noise_and_repeats_that_agree_exactly_leave_all_cells_alike(rng):
    for scatter in (7 * rng.chisquare(REPEATS), 0 * REPEATS):
        assert_array_equal(relative_variances(np, scatter, REPEATS), 1)


def test_a_cell_without_repeats_has_the_noise_of_its_row_and_its_column_under_jit_too(rng):
    truth = np.outer(np.geomspace(1, 9, 30), np.geomspace(1, 4, 40))
    lone = rng.random(truth.shape) < 0.2
    scatter, repeats = ~lone * truth * rng.chisquare(REPEATS), ~lone * REPEATS
    found = relative_variances(np, scatter, repeats)
    assert np.abs(np.log(found / truth * truth.mean()))[lone].mean() < 0.2
    assert_allclose(once(lambda *given: relative_variances(jnp, *given), scatter, repeats), found)


def test_a_single_noisy_cell_gets_about_its_own_variance(rng):
    truth = np.where(rng.random(REPEATS.shape) < 0.1, 25.0, 1)
    found = relative_variances(np, truth * rng.chisquare(REPEATS), REPEATS) * truth.mean()
    assert 0.7 < np.mean(found[truth > 1]) / 25 < 1.4 and np.mean(found[truth == 1]) < 2.5
