"""What a run records and recommends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import each, once
from numpy.testing import assert_allclose, assert_array_equal
from part_cases import ARMS, BANDIT, KEY, MEANS, THETA

import lpa_jax as lpa
from lpa_jax import policies
from lpa_jax.bandits.blocks import Block
from lpa_jax.bandits.trace import Tape, checkpoint_steps
from lpa_jax.parts import Pulls


def test_records_are_the_ridge_estimates_so_far_and_change_nothing():
    policy = policies.oful(ridge=2)
    plain = lpa.simulate(KEY, policy, BANDIT, 700, checkpoints=9, history=True)
    trace = lpa.simulate(
        KEY, policy, BANDIT, 700, checkpoints=9, history=True, record=lambda s: {"Θ": s.estimate}
    )
    trace = jax.device_get(trace)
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


def test_checkpoints_are_evenly_spaced_for_a_traced_horizon_too():
    horizons = np.array([7, 100, 1003, 2**30 - 1])
    expected = np.ceil(np.outer(horizons, np.arange(1, 8)) / 7)
    assert_array_equal(each(lambda horizon: checkpoint_steps(horizon, 7), horizons), expected)
    assert_array_equal([checkpoint_steps(horizon, 7) for horizon in horizons], expected)


def test_regrets_below_the_rounding_error_of_the_total_still_add_up_in_float32():
    block = Block(Pulls(np.zeros(2, int), None, np.ones(2, bool)), np.float32([0.25, 0.125]), None)

    def played(tape):
        tape = jax.lax.fori_loop(0, 102, lambda i, tape: tape.add(2 * i, block), tape)
        return tape.repeating(204, 0, np.float32(0.5)).regret

    tape = Tape(
        np.int32([200, 206]),
        np.zeros(2, "f4"),
        np.int32([0]),
        np.float32(2**24),
        np.float32(0),
        None,
        None,
        None,
    )
    assert (once(played, tape) - 2**24).tolist() == [38, 40]
