"""Each problem's local model, against its formulas."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from calls import EPS, once
from design_cases import random_arms
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.design.models.own import Own
from lpa_jax.design.models.point import Information
from lpa_jax.design.problems import FullProblem


def hardness_on_entries(weights, taken, efficiencies):
    inverse = 1 / (taken + weights * efficiencies).reshape(2, 3)
    return np.r_[inverse.sum(axis=1), inverse.sum(axis=0)]


def test_the_model_of_a_table_has_the_derivatives_of_its_row_and_column_sums(rng):
    weights, taken, efficiencies, direction = rng.uniform(0.5, 2, (4, 6))
    dual = rng.random(2), rng.random(3)

    def model(weights):
        point = FullProblem("B", lpa.arms.entries(2, 3), taken, efficiencies).model((weights,)).at((weights,))
        return (
            point.gains(dual)[0],
            point.hessian(dual),
            point.slopes().effect((direction,)),
            point.leverage()[0],
            point.rounding,
        )

    gains, hessian, effect, leverage, rounding = once(model, weights)
    slope = oracles.slope(lambda at: hardness_on_entries(at, taken, efficiencies), weights, direction)
    assert_allclose(np.concatenate(effect), -slope, rtol=1e-7)
    assert gains @ direction == pytest.approx(-np.concatenate(dual) @ slope)
    assert_allclose(leverage, efficiencies / (taken + weights * efficiencies))
    assert_allclose(hessian, np.diag(2 * gains * leverage))
    assert rounding == 32 * EPS


def test_a_users_model_weighs_each_arm_by_its_efficiency_and_bounds_its_rounding_error(rng):
    arms, (weights, efficiencies) = random_arms(0), rng.uniform(0.5, 2, (2, 20))

    def model(weights):
        own = Own(lambda q: -1e4 - jnp.sum(q**2), Information(lpa.arms.as_arms(arms), 0.0, efficiencies))
        point = own.at((weights,))
        return point.gains(())[0], point.hessian(()), point.rounding

    gains, hessian, rounding = once(model, weights)
    a, q = oracles.vectors(arms), oracles.covariance(arms, weights * efficiencies)
    assert_allclose(gains, 2 * efficiencies * np.sum(a @ q * a, axis=1))
    assert_allclose(hessian, -2 * np.outer(efficiencies, efficiencies) * (a @ a.T) ** 2)
    error = np.abs(q) * np.cos(np.arange(36.0) ** 2).reshape(6, 6)
    moved_gains = 2 * np.abs(np.sum(a @ error * a, axis=1)).max()
    assert rounding / (4 * EPS) == pytest.approx(1e4 + 3 * np.sum(q**2) + moved_gains)


@pytest.mark.parametrize("criterion", "BD")
def test_the_first_weights_favour_short_arms_and_dear_ones_unless_the_criterion_is_d(criterion):
    arms = lpa.arms.as_arms(np.array([20, 1e-6, 5, 0]).reshape(4, 1, 1))
    found = once(FullProblem.start, FullProblem(criterion, arms, None, np.array([1, 1, 0.25, 1])))[0]
    expected = np.array([1, 1e4, 8, 0] if criterion == "B" else [1, 1, 1, 0])
    assert_allclose(found, expected / expected.sum())
