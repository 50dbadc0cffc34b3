"""The check that a fit has reached a minimum."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from calls import AROUND, EPS, each

from lpa_jax.fitting.certificate import at_a_minimum, responses_resolved
from lpa_jax.fitting.uncertainty import JointUncertainty


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("gain", "expected"), [(0.009, True), (0.011, False)])
def test_a_fit_is_at_a_minimum_if_a_step_would_gain_under_a_hundredth_of_the_variance(gain, expected, sign):
    variance, curvature = 3.0, 25.0
    descent = sign * np.full((2, 3), np.sqrt(gain * variance * curvature / 6))
    problem = SimpleNamespace(misfit=lambda matrix: (np.float64(40), descent), counts=np.full(6, 10.0))
    outcome = SimpleNamespace(problem=problem, matrix=None, solution=SimpleNamespace(rank=1))
    assert at_a_minimum(outcome, JointUncertainty(np.eye(6) / np.sqrt(curvature), variance)) == expected


def test_a_gain_that_rounding_explains_does_not_count_against_a_fit(coarse_eps):
    precision, n = 16 * coarse_eps, 60
    squares = np.repeat([0, 40.0], 2)
    gains = np.tile(AROUND, 2) * (precision * (squares + np.sqrt(squares * n)) + n * precision**2)

    def accepted(squares, gain):
        problem = SimpleNamespace(
            misfit=lambda _: (squares, jnp.full((1, 1), gain**0.5)), counts=np.full(6, 10.0)
        )
        outcome = SimpleNamespace(problem=problem, matrix=None, solution=SimpleNamespace(rank=1))
        return at_a_minimum(outcome, JointUncertainty(np.eye(1), np.nan))

    assert each(accepted, squares, gains).tolist() == [True, False, True, False]


@pytest.mark.parametrize(("shrunk", "share"), [(False, 1.5e-3), (True, 2.5e-4)])
def test_responses_of_any_size_are_resolved_if_rounding_is_a_small_share_of_their_deviation(shrunk, share):
    responses = -1e200 * (1 + np.outer(EPS / share / AROUND, [1, -1, 1, -1, 1e9]))
    assert each(lambda y: responses_resolved(y, np.arange(5) < 4, shrunk), responses).tolist() == [
        True,
        False,
    ]
