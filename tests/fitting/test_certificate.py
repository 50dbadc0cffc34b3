"""The check that a fit has reached a minimum."""

import jax.numpy as jnp
import numpy as np
import pytest
from calls import AROUND, EPS, each

import lpa_jax as lpa
from lpa_jax.fitting.certificate import at_a_minimum, responses_resolved
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.evidence import evidence_of

ARMS, TABLE = lpa.arms.as_arms(np.eye(6).reshape(6, 2, 3)), np.outer([1, -1], [1, 1, -1.0])


def accepted(gain, variance):
    """For exact responses of unit size, and a fit of the right shape whose step would gain so much."""
    data = evidence_of(lpa.Samples(ARMS, np.arange(60) % 6, np.tile(TABLE.ravel(), 10)), None, 0)
    size = 3**0.5 * (1 + jnp.sqrt(gain / 60))
    factors, no = (size * TABLE[:, :1], TABLE[:1].T / 3**0.5), jnp.bool_(False)
    return at_a_minimum(Cut(data, factors, jnp.int32(1), jnp.float64(4), variance, no, jnp.int32(0), no))


def test_a_fit_is_at_a_minimum_if_a_step_would_gain_under_a_hundredth_of_the_variance():
    assert each(accepted, 0.01 * 3 * AROUND, np.full(2, 3.0)).tolist() == [True, False]


def test_a_gain_that_rounding_explains_does_not_count_against_a_fit(coarse_eps):
    """The allowance is `precision·√(gain·n) + precision²·n`, which the golden ratio solves."""
    limit = 60 * (16 * coarse_eps * (1 + 5**0.5) / 2) ** 2
    assert each(lambda gain: accepted(gain, jnp.float64(np.nan)), limit * AROUND).tolist() == [True, False]


@pytest.mark.parametrize(("shrunk", "share"), [(False, 1.5e-3), (True, 2.5e-4)])
def test_responses_of_any_size_are_resolved_if_rounding_is_a_small_share_of_their_deviation(shrunk, share):
    responses = -1e200 * (1 + np.outer(EPS / share / AROUND, [1, -1, 1, -1, 1e9]))
    assert each(lambda y: responses_resolved(y, np.arange(5) < 4, shrunk), responses).tolist() == [
        True,
        False,
    ]
