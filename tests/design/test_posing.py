"""The value of the uniform design, and the check that there are enough arms."""

import numpy as np
import oracles
import pytest
from design_cases import random_arms

import lpa_jax as lpa
from lpa_jax.arms import pairs
from lpa_jax.design import posing
from lpa_jax.design.posing import uniform_value


def test_the_uniform_value_spends_the_budget_on_equal_counts_beside_those_taken(rng):
    arms, taken, cost = 40 * random_arms(0), rng.integers(0, 3, 20) * 1.0, rng.uniform(1, 4, 20)
    expected = oracles.criterion(arms, (taken + 90 / cost.sum()) / (90 + taken @ cost), "B")
    assert uniform_value(lpa.arms.as_arms(arms), "B", 90.0, taken, cost) == pytest.approx(expected)


@pytest.mark.parametrize("criterion", "BA")
def test_the_uniform_value_of_large_bilinear_arms_is_that_of_their_dense_form(criterion, rng, monkeypatch):
    monkeypatch.setattr(pairs, "DENSE_LIMIT", 5)
    x, z = 3 * rng.normal(size=(11, 2)), rng.normal(size=(4, 3))
    dense = oracles.outer_products(x, z)
    found = uniform_value(lpa.arms.bilinear(x, z), criterion, 1.0, None, None)
    assert found == pytest.approx(oracles.criterion(dense, np.full(44, 1 / 44), criterion))


def test_too_few_arms_are_refused_before_anything_is_compiled():
    posing.check_enough_arms(lpa.arms.as_arms(random_arms(0, (6, 2, 3))))
    with pytest.raises(ValueError, match="rank 5, and rank 6"):
        posing.check_enough_arms(lpa.arms.as_arms(random_arms(0, (5, 2, 3))))
