"""Design, fit and plan at a size where Q stays in Kronecker form."""

import jax
import numpy as np
import pytest

import lpa_jax as lpa


@pytest.mark.full
def test_kronecker_route_recovers_a_matrix_past_the_dense_limit():
    key = jax.random.key(0)
    arms, theta = lpa.arms.random_bilinear(key, 90, 100, 32, 33), lpa.arms.random_theta(key, 32, 33, 2)
    design = lpa.optimal_design(arms, tol=1e-2)
    assert isinstance(design.weights, lpa.ProductWeights)
    found = lpa.fit(lpa.sample(key, arms, design.weights, theta, 50_000, noise=0.03), max_rank=4)
    assert (found.rank, found.shrunk, found.noise) == (2, False, pytest.approx(0.03, rel=0.02))
    assert (
        0.9
        < np.mean(abs(found.predict(arms) - arms.values(theta)) < 1.96 * found.standard_error(arms))
        < 0.99
    )
    plan = lpa.plan(arms, 100_000, tol=1e-2)
    assert plan.counts.sum() == 100_000
    assert float(plan.value) == pytest.approx(float(design.value), rel=0.05)
