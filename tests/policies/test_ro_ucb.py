"""When rO-UCB solves afresh, and what it does if its fit fails."""

import jax.numpy as jnp
import numpy as np
from calls import each, once
from numpy.testing import assert_allclose
from part_cases import ARMS, KEY

import lpa_jax as lpa
from lpa_jax import parts

PULLS = parts.Pulls(np.arange(9), np.linspace(1, 2, 9), np.ones(9, bool))


def started(**options):
    return (
        lpa.policies.ro_ucb(noise=0.5, norm_bound=1, refit_until=0, **options)
        .init(KEY, ARMS, 10**4)
        .phases[0]
        .absorb(PULLS)
    )


def test_it_solves_afresh_only_if_its_updates_would_not_last_until_the_next_refit():
    def solved_at(played):
        return started(refit_every=100).replace(solved_at=jnp.int32(1000)).refresh(played).solved_at

    assert each(solved_at, np.int32([2948, 2949])).tolist() == [1000, 2949]


def test_a_fit_that_fails_is_reported_and_the_ridge_estimate_stands_in(monkeypatch):
    monkeypatch.setattr(
        parts.Ridge, "low_rank_fit", lambda *_: (np.zeros((2, 3)), np.r_[np.nan, np.zeros(8)])
    )

    def refitted():
        phase = started()
        phase = phase.replace(regression=phase.regression.solve())
        return phase.refitted().status, phase.refitted().means

    (status, means), rows = once(refitted), ARMS.reshape(9, 6)
    hat = rows @ np.linalg.solve(rows.T @ rows + np.eye(6), rows.T)
    assert status == lpa.Status.UNRESOLVED
    assert_allclose(means, hat @ PULLS.reward)
