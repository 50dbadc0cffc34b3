"""When the solver hands over from mirror descent to Newton's method."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from calls import AROUND, each
from design_cases import abstract_arms, random_arms

import lpa_jax as lpa
from lpa_jax.design import solver, working_set
from lpa_jax.design.certificate import Iterate
from lpa_jax.design.problems import FullProblem


@pytest.mark.parametrize(
    ("count", "shape", "products"), [(5000, (7, 8), 56**2), (9000, (6, 7), 42**2), ((70, 80), (9, 11), 9**2)]
)
def test_mirror_descent_first_takes_as_many_steps_as_cost_two_of_newtons(count, shape, products):
    arms = abstract_arms(count, shape)
    size, p = working_set.size_for(arms), arms.dimension
    newton, descent = size**3 / 3 + 8 * size**2 * p, 3e6 + 4 * len(arms) * products + 6 * p**3
    assert solver._first_stage(FullProblem("B", arms)) == int(np.clip(2 * newton / descent, 5, 1000))


@pytest.mark.parametrize(
    ("support", "gap", "wide"), [(500, 0.05, False), (520, 0.05, True), (520, 0.2, False)]
)
def test_a_good_design_on_twice_the_working_set_has_a_wide_support(support, gap, wide):
    best = Iterate((np.full(support, 1 / support),), (), 7.0, 0, 0, gap)
    assert solver._has_wide_support(FullProblem("B", abstract_arms(2000, (2, 3))), best) == wide


@pytest.mark.parametrize(("arms", "newton"), [((16, 16), True), ((16, 17), False)])
def test_a_large_table_is_left_to_mirror_descent(arms, newton):
    assert solver.uses_newton(FullProblem("B", lpa.arms.entries(*arms)), "auto") == newton


def test_a_derivative_needs_a_gap_near_its_tolerance_or_its_rounding_error(monkeypatch):
    monkeypatch.setattr(solver, "_solve", lambda problem, start, *_, **__: SimpleNamespace(nearest=start))

    def weights(gap, rounding):
        found = SimpleNamespace(nearest=Iterate((np.ones(1),), (), jnp.ones(()), 0, rounding, gap))
        return solver.polished(FullProblem("B", None), found).weights[0][0]

    found = each(weights, np.r_[AROUND * 1e-7, AROUND * 4e-5], np.array([0, 0, 1e-5, 1e-5]))
    assert np.isnan(found).tolist() == [False, True, False, True]


def test_with_coarse_rounding_a_design_stops_at_its_error_and_still_has_its_derivative(coarse_eps, recorded):
    arms, direction = random_arms(1) + 2, random_arms(2)

    @jax.jit
    def solved(arms, tol):
        def design(arms):
            found = lpa.optimal_design(arms, "B", tol)
            return (found.value, found.weights), found

        return jax.jvp(design, (arms,), (direction,), has_aux=True)[1:]

    (slopes, tight), (_, loose) = jax.device_get([solved(arms, tol) for tol in (1e-12, 0.02)])
    assert tight.status == lpa.Status.UNRESOLVED and 16 * coarse_eps < tight.gap < 0.01
    assert 0 <= tight.value / oracles.optimum(arms, "B") - 1 <= tight.gap
    assert slopes[0] == pytest.approx(
        oracles.slope(lambda at: oracles.optimum(at, "B"), arms, direction, 1e-2), rel=0.05
    )
    recorded(*slopes, tight.weights, tight.gap, tight.steps, loose.weights, loose.gap, rtol=1e-8)
