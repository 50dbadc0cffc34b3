"""Plans: whole numbers of measurements within a budget."""

import itertools

import jax
import numpy as np
import oracles
import pytest
from design_cases import random_arms, true_gap

import lpa_jax as lpa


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
