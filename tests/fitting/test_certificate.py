"""The check that a fit has reached a minimum."""

from types import SimpleNamespace

import numpy as np
import pytest

from lpa_jax.fitting.certificate import at_a_minimum
from lpa_jax.fitting.uncertainty import JointUncertainty


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("gain", "expected"), [(0.009, True), (0.011, False)])
def test_a_fit_is_at_a_minimum_if_a_step_would_gain_under_a_hundredth_of_the_variance(gain, expected, sign):
    variance, curvature = 3.0, 25.0
    descent = sign * np.full((2, 3), np.sqrt(gain * variance * curvature / 6))
    problem = SimpleNamespace(misfit=lambda matrix: (np.float64(40), descent), counts=np.full(6, 10.0))
    outcome = SimpleNamespace(problem=problem, matrix=None, solution=SimpleNamespace(rank=1))
    assert at_a_minimum(outcome, JointUncertainty(np.eye(6) / np.sqrt(curvature), variance)) == expected
