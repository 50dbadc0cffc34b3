"""A table of clicks or counts as events and trials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.tables.events import events_of


def test_exposure_is_rescaled_to_a_pooled_rate_near_one_and_the_offset_undoes_that():
    samples = lpa.Samples(lpa.arms.entries(1, 3), [0, 2, 0], [3, 1, 2], family="poisson")
    found, rate = events_of(samples, np.array([10.0, 40, 30])), (130 + 0.5) / 80
    assert_allclose(
        [found.counts[0], found.events[0], found.trials[0] / rate], [[2, 0, 1], [90, 0, 40], [40, 0, 40]]
    )
    assert found.offset == pytest.approx(np.log(rate))


@pytest.mark.parametrize(("shape", "in_doubt"), [((4, 4), False), ((5, 4), True)])
def test_a_table_too_small_to_show_overdispersion_is_taken_to_follow_its_family(shape, in_doubt):
    cells = np.arange(np.prod(shape))
    samples = lpa.Samples(lpa.arms.entries(9, 4), cells, cells % 3, family="poisson")
    assert (events_of(samples, np.full(len(cells), 100.0)).doubt > 0) == in_doubt
