"""Stein's estimator, against its formula."""

import numpy as np
import oracles
import pytest
from calls import once
from numpy.testing import assert_allclose
from part_cases import ARMS, KEY, changing
from scipy.special import expit

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.parts.exploring import begin_exploring


@pytest.mark.parametrize("fixed", [True, False])
def test_the_estimate_is_the_mean_of_the_truncated_scores(fixed, rng):
    arm, clicks = rng.integers(9, size=40), 1.0 * (rng.random(40) < 0.7)

    def estimate():
        stein, arms = parts.stein(1, parts.Link.of("bernoulli", 2.0), delta=0.1), lpa.arms.as_arms(ARMS)
        phase = begin_exploring(
            KEY,
            arms if fixed else changing(ARMS),
            99,
            design="uniform",
            tol=None,
            estimator=stein,
            exploration=40,
            keeps_rounds=False,
        )
        return phase.absorb(
            parts.Pulls(arm, clicks, np.ones(40, bool), None if fixed else ARMS[arm])
        ).conclude(stein)

    inverse = np.linalg.inv(oracles.covariance(ARMS, np.full(9, 1 / 9) if fixed else np.bincount(arm) / 40))
    nu = np.sqrt(2 * np.log(2 * 5 / 0.1) / ((1 + (expit(2) - 0.5) ** 2) * np.diag(inverse).max() * 5 * 40))
    scores = (oracles.vectors(ARMS) @ inverse)[arm].reshape(40, 3, 2).mT * (clicks - 0.5)[:, None, None]
    matrix, status = once(estimate)
    assert status == 0
    assert_allclose(matrix, np.mean([oracles.catoni(nu * score) for score in scores], axis=0) / nu)
