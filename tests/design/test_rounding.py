"""Plans: whole numbers of measurements within a budget."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from calls import each
from design_cases import abstract_arms, random_arms, true_gap
from numpy.testing import assert_array_equal

import lpa_jax as lpa
from lpa_jax.design import rounding
from lpa_jax.design.problems import FullProblem


@pytest.mark.parametrize("criterion", ["B", "E", "D"])
def test_rounded_plans_are_efficient_and_nonsingular(criterion, recorded):
    counts = []
    for seed in range(3):
        arms = random_arms(seed, (80, 3, 4))
        for budget in (12, 120):
            plan = lpa.plan(arms, budget, criterion)
            counts.append(plan.counts)
            assert plan.counts.sum() == budget
            assert plan.value == pytest.approx(oracles.criterion(arms, plan.counts / budget, criterion))
            assert 0 < plan.efficiency <= 1 / (1 + true_gap(plan.value, plan.design.value, criterion))
        assert plan.efficiency >= 0.9
    recorded(counts)


@pytest.mark.full
def test_plans_on_structured_arms_are_efficient():
    assert lpa.plan(lpa.arms.hard(3, 1 / 3, 1 / 3), 90).efficiency >= 0.9
    assert lpa.plan(lpa.arms.random_bilinear(jax.random.key(0), 12, 16, 3, 4), 120).efficiency >= 0.9
    assert lpa.plan(lpa.arms.entries(2, 3), 5, taken=[5, 0, 0, 0, 0, 0]).counts.tolist() == [0, 1, 1, 1, 1, 1]


def test_plan_builds_on_what_is_taken_and_keeps_to_its_budget(recorded):
    rng, arms = np.random.default_rng(0), random_arms(3, (80, 3, 4))
    taken, cost = np.bincount(rng.integers(0, 5, 60), minlength=80), rng.uniform(1, 4, 80)
    plan, total = lpa.plan(arms, 300, taken=taken, cost=cost), 300 + taken @ cost
    assert 300 - cost.min() < plan.counts @ cost <= 300
    best = oracles.optimum(arms, "B", taken / total, 300 / cost / total)
    assert plan.design.value == pytest.approx(best, rel=2e-4)
    assert 0.9 <= plan.efficiency <= best / oracles.criterion(arms, (taken + plan.counts) / total, "B")
    assert lpa.plan(arms, 7, taken=taken).counts[:5].sum() == 0
    with pytest.raises(ValueError, match="at least 7"):
        lpa.plan(arms, 6, taken=taken)
    least = np.sort(cost)[:12].sum()
    assert lpa.plan(arms, least + 0.01, cost=cost).counts.sum() == 12
    recorded(plan.counts, plan.efficiency, lpa.plan(arms, 40, cost=cost).counts, rtol=1e-6)


def test_plans_with_costs_and_earlier_measurements_spend_their_budget_efficiently(recorded):
    counts = []
    for seed, budget in itertools.product(range(4), (45, 150, 5000)):
        rng, arms = np.random.default_rng(seed), random_arms(seed, (80, 3, 4))
        taken, cost = np.bincount(rng.integers(0, 80, 3 * seed), minlength=80), rng.uniform(1, 4, 80)
        plan = lpa.plan(arms, budget, taken=taken, cost=cost)
        assert budget - cost.min() < plan.counts @ cost <= budget
        assert plan.efficiency > {45: 0.3, 150: 0.8, 5000: 0.99}[budget]
        counts.append(plan.counts)
    recorded(counts)


def test_a_product_plan_rounds_each_row_and_each_cell_to_within_one(rng):
    x, z = rng.normal(size=(5, 2)), rng.normal(size=(7, 3))
    rows, columns = rng.dirichlet(np.full(5, 3)), rng.dirichlet(np.full(7, 3))
    design = lpa.Design(
        lpa.ProductWeights(2 * rows, columns), np.float64(0.01), np.float64(0.25), True, True, 0
    )
    plan, short = jax.device_get(
        [rounding._product_plan(lpa.arms.bilinear(x, z), design, n, "E") for n in (200.0, 5.0)]
    )
    table, dense = plan.counts.reshape(5, 7), oracles.outer_products(x, z)
    assert_array_equal(table.sum(axis=1).cumsum(), np.round(200 * rows.cumsum()))
    assert np.abs(table - np.outer(table.sum(axis=1), columns)).max() < 1
    assert plan.value == pytest.approx(oracles.criterion(dense, plan.counts / 200, "E"))
    assert plan.efficiency == pytest.approx(min(plan.value / 0.01 / 1.25, 1))
    assert np.isnan(short.value) and not short.counts.any()


def test_rounding_goes_up_by_the_largest_remainders_and_leaves_the_reserve():
    wanted, cost = np.array([2.3, 0.9, 4.6, 1.7, 0.1]), jnp.array([1.0, 2, 1, 3, 1])
    found = each(lambda reserve: rounding._round_most(wanted, cost, 15.5, reserve), np.arange(3))
    assert found.tolist() == [[2, 1, 5, 2, 0], [2, 1, 4, 2, 0], [2, 1, 4, 1, 0]]


@pytest.mark.parametrize(
    ("arms", "work"),
    [(abstract_arms(5000, (10, 20)), 200**2 * 5200), (lpa.arms.entries(2000, 3000), 50 * 6 * 10**6)],
    ids=["dense", "entries"],
)
def test_the_exchanges_of_a_large_plan_are_limited_by_their_work(arms, work, monkeypatch):
    steps = []
    monkeypatch.setattr(rounding, "_exchange", lambda model, counts, *rest: steps.append(rest[-1]) or counts)
    each_arm = jax.ShapeDtypeStruct((len(arms),), float)
    jax.eval_shape(rounding._whole_counts, FullProblem("B", arms), each_arm, 9.0, each_arm, each_arm)
    assert steps == [2e11 // work]


def test_a_spanning_set_uses_what_is_taken_and_then_weighs_priority_against_novelty():
    """After whitening, arm 3 is orthogonal to the one taken, and 97% of arm 4 is."""
    arms = lpa.arms.as_arms(np.array([[[3, 0.0]], [[-2, 0]], [[5, 1e-4]], [[1, 1]], [[0, 1e-3]], [[0, 0]]]))
    taken, priority = np.array([1.0, 0, 0, 0, 0, 0]), np.array([0, 99, 3.0, 1.8, 2, 99])
    found = each(
        lambda weight: rounding._spanning_set(arms, np.ones(6), taken, priority, weight), np.array([0, 50.0])
    )
    assert found.tolist() == [[0, 0, 0, 0, 1, 0], [0, 0, 0, 1, 0, 0]]


def test_a_float32_plan_does_not_overspend_by_a_rounding_error():
    cost, arms = np.full(12, 0.1), lpa.arms.entries(3, 4, "float32")
    assert lpa.plan(arms, 3.0 * (1 - 1e-9), cost=cost).counts.sum() == 29
    assert lpa.plan(arms, 3.0 * (1 + 1e-9), cost=cost).counts.sum() == 30
    with pytest.raises(ValueError, match="more than 2,097,152 measurements"):
        lpa.plan(arms, 3e5, cost=np.linspace(0.1, 9, 12))
