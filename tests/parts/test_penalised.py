"""Penalised maximum likelihood for counts, against its optimality condition."""

import numpy as np
from calls import once
from numpy.testing import assert_allclose
from part_cases import ARMS, MEANS

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.families import POISSON
from lpa_jax.parts import penalised

PULLS = parts.Pulls(np.arange(18) % 9, np.round(np.exp(3 * np.tile(MEANS, 2))), np.arange(18) < 15)


def solved():
    tally = parts.Tally.start(ARMS).add(PULLS)
    found = penalised.PenalisedLikelihood.beside(
        parts.Ridge.start(ARMS, 4.0, tally=tally), tally, POISSON, 0.5
    ).solve()
    return found.estimate, found.status


def test_the_estimate_balances_its_penalty():
    estimate, status = once(solved)
    rows = ARMS[PULLS.arm[:15]].reshape(15, 6)
    rates = np.exp(rows @ estimate.ravel())
    assert status == 0
    assert_allclose(rows.T @ (PULLS.reward[:15] - rates), 2 * estimate.ravel(), atol=1e-6)


def test_long_steps_are_damped_and_running_out_of_them_is_reported(coarse_eps, monkeypatch):
    monkeypatch.setattr(penalised, "_MAX_STEPS", 1)
    monkeypatch.setattr(penalised, "_newton", penalised._newton.__wrapped__)
    estimate, status = once(lambda: solved())
    rows = ARMS[PULLS.arm[:15]].reshape(15, 6)
    newton = np.linalg.solve(rows.T @ rows + 2 * np.eye(6), rows.T @ (PULLS.reward[:15] - 1))
    longest = np.abs(rows @ newton).max()
    assert status == lpa.Status.UNRESOLVED
    assert_allclose(estimate.ravel(), np.log1p(longest) / longest * newton, atol=2e-3)
