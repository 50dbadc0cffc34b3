"""What a run records and recommends."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from part_cases import ARMS, BANDIT, KEY, MEANS, THETA

import lpa_jax as lpa
from lpa_jax import policies


def test_records_are_the_ridge_estimates_so_far_and_change_nothing():
    policy = policies.oful(ridge=2)
    plain = lpa.simulate(KEY, policy, BANDIT, 700, checkpoints=9, history=True)
    trace = lpa.simulate(
        KEY, policy, BANDIT, 700, checkpoints=9, history=True, record=lambda s: {"Θ": s.estimate}
    )
    assert_array_equal(trace.arm, plain.arm)
    assert plain.records is None
    rows = ARMS[trace.arm].reshape(700, 6)
    for n, estimate in zip(trace.step, trace.records["Θ"], strict=True):
        expected = np.linalg.solve(rows[:n].T @ rows[:n] + 2 * np.eye(6), rows[:n].T @ trace.reward[:n])
        assert_allclose(estimate.ravel(), expected, atol=1e-10)
    assert_allclose(plain.estimate.ravel(), expected, atol=1e-10)
    assert trace.recommended == np.argmax(ARMS.reshape(9, 6) @ expected)
    assert trace.simple_regret == pytest.approx(MEANS.max() - MEANS[trace.recommended])


def test_a_policy_of_three_functions_is_recorded_and_recommends_the_arm_pulled_most():
    functions = lambda *_: jnp.int32(0), lambda key, t, mask: jnp.minimum(t, 4), lambda t, arm, y: t + 1
    trace = lpa.simulate(KEY, lpa.Policy(*functions), BANDIT, 600, checkpoints=7, record=lambda t: t)
    assert_array_equal(trace.records, trace.step)
    assert (trace.estimate, trace.recommended) == (None, 4)
    assert trace.simple_regret == pytest.approx(MEANS.max() - MEANS[4])
    knowing = lpa.Policy(*functions, estimate=lambda t: -THETA)
    assert lpa.simulate(KEY, knowing, BANDIT, 9).recommended == MEANS.argmin()
