"""Penalised maximum likelihood for counts, against its optimality condition."""

import jax.numpy as jnp
import numpy as np
import pytest
from calls import each, once
from numpy.testing import assert_allclose
from part_cases import ARMS, MEANS, changing

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.estimators.tally import Tally
from lpa_jax.families import POISSON
from lpa_jax.parts import penalised

PULLS = parts.Pulls(np.arange(18) % 9, np.round(np.exp(3 * np.tile(MEANS, 2))), np.arange(18) < 15)
ROWS, COUNTS = ARMS[PULLS.arm[:15]].mT.reshape(15, 6), PULLS.reward[:15]


def solved(kept):
    tally = parts.Tally.start(changing(ARMS), keep=600) if kept else parts.Tally.start(ARMS)
    tally = tally.add(PULLS.replace(matrix=ARMS[PULLS.arm]) if kept else PULLS)
    return penalised.exact_mode.__wrapped__(tally, POISSON, 2**0.5 * jnp.eye(6), jnp.zeros(6))


@pytest.mark.parametrize("kept", [False, True])
def test_the_estimate_balances_its_penalty(kept):
    theta, found = once(lambda: solved(kept))
    assert found
    assert_allclose(ROWS.T @ (COUNTS - np.exp(ROWS @ theta)), 2 * theta, atol=1e-6)


@pytest.mark.parametrize("kept", [False, True])
def test_long_steps_are_shortened_and_running_out_of_them_is_reported(kept, monkeypatch):
    monkeypatch.setattr(penalised, "_MAX_STEPS", 1)
    theta, found = once(lambda: solved(kept))
    newton = np.linalg.solve(ROWS.T @ ROWS + 2 * np.eye(6), ROWS.T @ (COUNTS - 1))
    steps = np.outer(0.5 ** np.arange(8), newton)
    objective = steps @ ROWS.T @ COUNTS - np.exp(steps @ ROWS.T).sum(axis=1) - np.sum(steps**2, axis=1)
    assert not found and objective.argmax() > 0
    assert_allclose(theta, steps[objective.argmax()])


def test_a_rough_mode_that_is_not_reached_within_the_steps_is_unresolved(monkeypatch):
    monkeypatch.setattr(penalised, "_MAX_STEPS", 2)

    def resolved(size):
        data = Tally(lpa.arms.as_arms(ARMS), np.full(9, 10.0), jnp.exp(size * MEANS), family=POISSON)
        return penalised.laplace(data, jnp.eye(6), np.zeros(6), jnp.zeros(6)).resolved

    assert each(resolved, np.array([0.1, 6])).tolist() == [True, False]
