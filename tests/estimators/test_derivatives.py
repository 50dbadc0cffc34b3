"""Derivatives of the estimators, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differences import ARMS, FLAT, WEIGHTS, check, score, unpacked

import lpa_jax as lpa
from lpa_jax.estimators import tangent


def test_nuclear_least_squares_is_differentiable_in_responses_arms_and_penalty():
    assert lpa.nuclear_least_squares(unpacked(FLAT), 9.0).rank == 2
    check(
        lambda flat: score(lpa.nuclear_least_squares(unpacked(flat), flat[-1], tol=1e-13).matrix),
        FLAT,
        1e-4,
        1e-4,
    )


@pytest.mark.parametrize("values", [(2.0, 1.0), (1.0, 1.0), (1.0, 0.0), (0.0, 0.0)])
def test_catoni_is_differentiable_at_repeated_and_zero_singular_values(values):
    u, _, vt = np.linalg.svd(ARMS[0], full_matrices=False)
    check(lambda m: jnp.sum(lpa.catoni(m) * ARMS[1]), u * values @ vt)


@pytest.mark.parametrize("warm", [False, True])
def test_lowpopart_is_differentiable_in_responses_arms_and_pilot(warm, rng):
    arms, theta = ARMS.copy(), 5 * np.outer([1, 2], [1, -1, 2])
    arms[0], index = 0, rng.integers(0, 20, 200)  # a zero arm has only zero singular values
    response = np.einsum("kab,ab->k", arms[index], theta) + rng.normal(size=200)

    def estimate(flat):
        y, a, pilot = flat[:200], flat[200:320].reshape(20, 2, 3), flat[320:].reshape(2, 3)
        samples = lpa.Samples(a, index, y, WEIGHTS)
        found = lpa.warm_lowpopart(samples, 2.0, 9.0) if warm else lpa.lowpopart(samples, pilot=pilot)
        return jnp.sum(found.matrix * ARMS[1])

    check(estimate, np.r_[response, arms.ravel(), theta.ravel()])


def test_the_solve_behind_a_derivative_is_right_when_badly_conditioned_and_nan_when_singular():
    solve = jax.jit(lambda diagonal: tangent._solve(lambda x: diagonal * x, jnp.ones(60)))
    diagonal = np.geomspace(1, 1e5, 60)
    np.testing.assert_allclose(solve(diagonal), 1 / diagonal, rtol=1e-7)
    assert np.isnan(solve(diagonal - 1)).all()
