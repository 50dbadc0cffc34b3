"""Designs on a subspace, against cvxpy."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import structures
from span_cases import marked

import lpa_jax as lpa


@pytest.mark.parametrize("kind", ["symmetric", "skew", "hankel"])
def test_b_min_is_that_of_cvxpy_within_the_gap(kind, recorded):
    arms = structures.problem(kind)[0]
    design, optimum = lpa.optimal_design(marked(arms)), oracles.optimum_in_span(arms)
    assert design.converged and design.value == pytest.approx(oracles.criterion(arms, design.weights, "B"))
    assert optimum * (1 - 1e-6) <= design.value <= optimum * (1 + design.gap + 1e-6)
    recorded(design.value, design.steps)


@pytest.mark.parametrize("name", "EAD")
def test_the_other_criteria_are_those_of_the_coordinates_in_the_span(name):
    arms = structures.problem("symmetric")[0]
    design = lpa.optimal_design(marked(arms), name)
    optimum = oracles.optimum((oracles.vectors(arms) @ oracles.span_of(arms))[:, :, None], name)
    assert design.converged and design.value == pytest.approx(optimum, rel=float(design.gap) + 1e-6)


def test_hermitian_arms_have_the_b_min_of_their_real_embedding():
    arms = structures.projectors(np.random.default_rng(0), 7, 2)
    design = lpa.optimal_design(lpa.arms.hermitian(arms))
    optimum = oracles.optimum_in_span(np.block([[arms.real, -arms.imag], [arms.imag, arms.real]]) / 2)
    assert optimum * (1 - 1e-6) <= design.value <= optimum * (1 + design.gap + 1e-6)


def test_a_plan_needs_only_the_dimension_of_the_span(recorded):
    arms = structures.problem("symmetric")[0]
    plan = lpa.plan(marked(arms), 10)
    assert plan.counts.sum() == 10 and np.linalg.matrix_rank(oracles.covariance(arms, plan.counts)) == 10
    assert plan.value == pytest.approx(oracles.criterion(arms, plan.counts / 10, "B"))
    with pytest.raises(ValueError, match=r"their subspace .* at least 10"):
        lpa.plan(marked(arms), 9)
    recorded(plan.counts)


def test_the_derivative_of_a_design_follows_a_span_that_moves():
    rng = np.random.default_rng(0)
    mixing, (generators, direction) = rng.normal(size=(7, 3)), rng.normal(size=(2, 3, 2, 3))

    @jax.jit
    def solved(generators, direction):
        def design(generators):
            found = lpa.optimal_design(lpa.arms.subspace(jnp.tensordot(mixing, generators, 1)), tol=1e-9)
            return jnp.r_[found.value, found.weights]

        return jax.jvp(design, (generators,), (direction,))

    expected = oracles.slope(lambda at: solved(at, direction)[0], generators, direction, 1e-4)
    np.testing.assert_allclose(solved(generators, direction)[1], expected, atol=1e-4)
