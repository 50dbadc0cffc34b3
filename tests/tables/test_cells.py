"""A table's sufficient statistics, against NumPy."""

import numpy as np
from numpy.testing import assert_allclose
from rate_cases import ARMS

import lpa_jax as lpa
from lpa_jax.tables.cells import cells_of


def test_cells_hold_the_sums_of_the_standardised_responses_and_the_scales_undo_that():
    rng = np.random.default_rng(0)
    index, response = rng.integers(48, size=90), -700 + 30 * rng.normal(size=90)
    cells, scales = cells_of(lpa.Samples(ARMS, index, response))
    y = (response - response.mean()) / response.std()
    assert_allclose(cells.counts.ravel(), np.bincount(index, minlength=48))
    assert_allclose(cells.sums.ravel(), np.bincount(index, y, 48), atol=1e-12)
    assert_allclose(
        [cells.squares + cells.scatter, scales.level[2, 1], scales.unit[2, 1]],
        [90, response.mean(), response.std()],
    )
    assert cells.repeats == 90 - len(set(index))
