"""The G and XY designs."""

import jax
import numpy as np
import oracles
import pytest
import structures

import lpa_jax as lpa
from lpa_jax.design.targets import Targets

RNG = np.random.default_rng(0)
ARMS, FEW, MANY = (RNG.normal(size=(count, 2, 3)) for count in (30, 3, 30))


def assert_optimal(design, arms, directions):
    optimum = oracles.optimum_in_span(arms, directions)
    assert design.converged
    assert design.value == pytest.approx(oracles.largest_variance(arms, design.weights, directions))
    assert optimum * (1 - 1e-6) <= design.value <= optimum * (1 + design.gap + 1e-6)


@pytest.mark.parametrize(("criterion", "targets"), [("G", None), ("G", FEW), ("XY", None), ("XY", MANY)])
def test_the_value_is_that_of_cvxpy_within_the_gap(criterion, targets, recorded):
    aims = ARMS if targets is None else targets
    design = lpa.optimal_design(ARMS, criterion, targets=targets)
    assert_optimal(design, ARMS, oracles.differences(aims) if criterion == "XY" else aims)
    recorded(design.weights, design.steps, rtol=1e-6)


@pytest.mark.parametrize("criterion", ["G", "XY"])
def test_the_value_on_a_subspace_is_that_of_cvxpy(criterion, recorded):
    arms = structures.problem("symmetric")[0]
    design = lpa.optimal_design(lpa.arms.subspace(arms), criterion)
    assert_optimal(design, arms, oracles.differences(arms) if criterion == "XY" else arms)
    recorded(design.weights, design.steps, rtol=1e-6)


def test_g_is_the_dimension_for_a_product_design_too(rng):
    arms = lpa.arms.bilinear(rng.normal(size=(5, 2)) + 30, rng.normal(size=(6, 3)))
    design = lpa.optimal_design(arms, "G", product=True)
    assert design.value == pytest.approx(oracles.largest_variance(arms, design.weights, arms))
    assert 6 <= design.value <= 6 * (1 + design.gap) <= 6.0006


def test_one_arm_as_the_target_takes_all_the_weight_in_float32():
    """The best Q is singular, which a solver only reaches by changing its coordinates on the way."""
    arms = (ARMS / np.linalg.norm(ARMS, axis=(1, 2), keepdims=True)).astype(np.float32)
    design = lpa.optimal_design(arms, "G", targets=arms[:1])
    assert design.converged and design.value == pytest.approx(1, abs=1e-4) and design.weights[0] > 0.99


def test_copies_of_targets_do_not_crowd_out_the_others_and_no_pairs_are_stored():
    solve = jax.jit(lambda targets: lpa.optimal_design(ARMS, "XY", targets=targets))
    copies = np.tile(MANY, (200, 1, 1))
    program = solve.lower(copies).compile()
    assert_optimal(program(copies), ARMS, oracles.differences(MANY))
    assert program.memory_analysis().temp_size_in_bytes < len(copies) ** 2 / 2 * 8 / 2


def test_a_design_is_differentiable_in_its_targets(rng):
    direction = rng.normal(size=MANY.shape)

    def solved(targets):
        design = lpa.optimal_design(ARMS[:10], "XY", 1e-9, targets=targets)
        return jax.numpy.r_[design.value, design.weights]

    both = jax.jit(lambda targets: jax.jvp(solved, (targets,), (direction,)))
    expected = oracles.slope(lambda at: both(at)[0], MANY, direction, 1e-4)
    np.testing.assert_allclose(both(MANY)[1], expected, rtol=1e-4, atol=1e-4)


def test_a_plan_for_g_allows_for_what_was_measured(recorded):
    taken = 20.0 * (np.arange(30) < 2)
    plan = lpa.plan(ARMS, 60, "G", taken=taken)
    assert plan.counts.sum() == 60 and plan.efficiency > 0.9
    assert plan.value == pytest.approx(oracles.largest_variance(ARMS, (plan.counts + taken) / 100, ARMS))
    recorded(plan.counts, plan.efficiency, rtol=1e-6)


@pytest.mark.parametrize(
    ("criterion", "more", "message"),
    [
        ("B", {"targets": FEW}, "targets are for"),
        ("G", {"targets": FEW.mT}, "targets has shape"),
        ("G", {"targets": 0 * FEW}, "all zero"),
        ("XY", {"targets": 0 * MANY + 1}, "all equal"),
        ("XY", {"targets": FEW[:1]}, "only one"),
        ("XY", {"product": True}, "no product search"),
    ],
)
def test_bad_input_is_refused_with_its_cause(criterion, more, message):
    with pytest.raises(ValueError, match=message):
        lpa.optimal_design(ARMS, criterion, **more)


@pytest.mark.parametrize(
    ("arms", "p", "directions"), [(30, 25, 128), (200, 25, 400), (200, 12, 156), (5000, 64, 2048)]
)
def test_the_solver_sees_twice_the_directions_that_can_be_active_within_limits(arms, p, directions):
    assert jax.eval_shape(lambda: Targets.of(np.ones((3000, p)), True, arms)).chosen.shape == (directions, 2)
