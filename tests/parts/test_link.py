"""The constants of a link function."""

import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose
from scipy.special import expit

from lpa_jax.parts import Link


@pytest.mark.parametrize(
    ("family", "constants"),
    [
        ("gaussian", (1, 1, 0.3, 2)),
        ("bernoulli", (expit(2) * expit(-2), 1 / 4, 1 / 2, expit(2) - 1 / 2)),
        ("poisson", (np.exp(-2), np.exp(2), np.e, np.exp(2) - 1)),
    ],
)
def test_the_constants_are_the_extremes_over_the_range(family, constants):
    link = once(lambda: Link.of(family, 2.0, 0.3))
    assert_allclose([link.least_slope, link.most_slope, link.noise, link.reward_bound], constants)
