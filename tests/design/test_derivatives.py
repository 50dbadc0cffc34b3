"""Derivatives of B(Q) and of optimal designs, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from calls import once
from differences import ARMS, WEIGHTS, check, score
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.design import derivatives


def test_the_gradient_of_the_hardness_matches_differences():
    check(lambda arms: lpa.hardness(arms, WEIGHTS), ARMS)
    check(lambda weights: lpa.hardness(ARMS, weights), WEIGHTS, 1e-7)


def test_the_gradient_of_the_hardness_is_right_at_a_double_eigenvalue():
    check(lambda w: lpa.hardness(np.eye(6).reshape(6, 2, 3), w), np.full(6, 1 / 6), 1e-7)


@pytest.mark.parametrize("criterion", ["B", "E"])
def test_the_gradient_of_the_optimal_value_is_right_at_a_multiple_eigenvalue(criterion):
    q = oracles.covariance(ARMS, lpa.optimal_design(ARMS, criterion, 1e-10).weights)
    blocks = oracles.partial_traces(np.linalg.inv(q), 2, 3) if criterion == "B" else [np.linalg.inv(q)]
    values = np.sort(np.concatenate([np.linalg.eigvalsh(block) for block in blocks]))
    assert values[-2] == pytest.approx(values[-1], rel=1e-5)
    check(lambda arms: lpa.optimal_design(arms, criterion, 1e-10).value, ARMS, 1e-4, 1e-3)


@pytest.mark.full
def test_a_product_designs_value_is_differentiable_in_its_features(rng):
    x, z = rng.normal(size=(5, 2)), rng.normal(size=(6, 3))
    check(lambda x: lpa.optimal_design(lpa.arms.bilinear(x, z), tol=1e-10, product=True).value, x, 1e-4, 1e-3)


def test_second_derivatives_are_smooth_or_refused():
    arms, weights = np.eye(6).reshape(6, 2, 3), np.full(6, 1 / 6)
    assert 18 <= lpa.smooth_hardness(arms, weights, 8) <= 18 * 5 ** (1 / 8)
    gradient = jax.jit(jax.grad(lambda w: lpa.smooth_hardness(arms, w, 8)))
    direction = np.arange(6.0)
    assert_allclose(
        jax.jacfwd(gradient)(weights) @ direction, oracles.slope(gradient, weights, direction, 1e-7), 1e-5
    )
    with pytest.raises(ValueError, match="smooth_hardness"):
        jax.eval_shape(jax.hessian(lambda a: lpa.hardness(a, WEIGHTS)), ARMS)


def check_design(function, point):
    """At the default tolerance, in both modes, against central differences of exact solutions."""
    direction = np.random.default_rng(1).normal(size=np.shape(point))
    expected = float(oracles.slope(lambda x: function(x, 1e-11), point, direction, 1e-4))
    slope = jax.jit(lambda x: jax.linearize(lambda x: function(x, 1e-4), x)[1])(point)
    assert slope(direction) == pytest.approx(expected, rel=1e-3)
    assert np.vdot(jax.linear_transpose(slope, point)(1.0)[0], direction) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("criterion", ["B", "E", "A", "D"])
def test_the_derivative_of_the_optimal_weights_matches_differences(criterion):
    check_design(lambda arms, tol: score(lpa.optimal_design(arms, criterion, tol).weights), ARMS)


@pytest.mark.full
def test_weights_from_a_working_set_are_differentiable():
    many = np.random.default_rng(3).normal(size=(600, 2, 3))
    check_design(lambda arms, tol: score(lpa.optimal_design(arms, "A", tol).weights), many)


@pytest.mark.full
def test_product_weights_are_differentiable_in_both_sides():
    def function(features, tol):
        arms = lpa.arms.bilinear(features[:6, :2], features[6:])
        return score(lpa.optimal_design(arms, tol=tol, product=True).weights)

    check_design(function, np.random.default_rng(3).normal(size=(13, 3)))


def test_a_design_is_differentiable_in_what_its_criterion_closes_over():
    def function(root, tol):
        return score(
            lpa.optimal_design(ARMS[:5], lambda q: jnp.trace(jnp.linalg.inv(q + root @ root.T)), tol).weights
        )

    check_design(function, np.random.default_rng(3).normal(size=(6, 6)))


def test_where_the_weights_are_not_unique_functions_of_q_are_still_right():
    def function(arms, tol):
        twice = jnp.concatenate([arms, -arms])
        return score(lpa.covariance(twice, lpa.optimal_design(twice, "D", tol).weights))

    check_design(function, ARMS[:10])


def test_copies_among_few_arms_share_their_weight_evenly():
    weights = lpa.optimal_design(np.r_[ARMS[:10], ARMS[:10]], "D").weights
    assert_allclose(weights[:10], weights[10:], atol=1e-9)


def test_the_second_derivative_of_the_optimal_value_matches_differences():
    gradient, direction = jax.jit(jax.grad(lambda a: lpa.optimal_design(a, "E", 1e-10).value)), ARMS[::-1]
    found, expected = (
        jax.jvp(gradient, (ARMS,), (direction,))[1],
        oracles.slope(gradient, ARMS, direction, 1e-4),
    )
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


def test_a_plans_value_is_differentiated_with_its_counts_fixed():
    found, plan = jax.grad(lambda arms: lpa.plan(arms, 30, "A").value)(ARMS), lpa.plan(ARMS, 30, "A")
    expected = oracles.slope(lambda arms: oracles.criterion(arms, plan.counts / 30, "A"), ARMS, ARMS[::-1])
    assert np.vdot(found, ARMS[::-1]) == pytest.approx(expected, rel=1e-5)


def test_a_design_too_large_for_the_derivative_of_its_weights_still_has_that_of_its_value(monkeypatch):
    monkeypatch.setattr(derivatives, "LARGEST_SYSTEM", 1)
    arms = np.asarray(ARMS)[:-1]  # No other test compiles a derivative for this shape.

    def gradients(arms):
        design, pull_back = jax.vjp(lambda arms: lpa.optimal_design(arms, "A").weights, arms)
        value, slope = jax.value_and_grad(lambda arms: lpa.optimal_design(arms, "A").value)(arms)
        return pull_back(design)[0], value, slope

    of_weights, value, of_value = once(gradients, arms)
    assert np.isnan(of_weights).all()
    assert np.sum(of_value * arms) == pytest.approx(-2 * value)  # The value is homogeneous of degree −2.
