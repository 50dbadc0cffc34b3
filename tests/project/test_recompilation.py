"""Numbers are data: changing one compiles nothing."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa


def test_policies_with_other_numbers_compile_nothing_and_vmap(compilations):
    bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([1.0, 2], [0.1, 0.3, 0.2]))

    def regret(delta, horizon=400):
        return lpa.simulate(jax.random.key(0), lpa.policies.oful(delta=delta), bandit, horizon).regret[-1]

    first = regret(0.5)
    assert compilations(lambda: regret(1e-9, 900)) == []
    assert regret(1e-9) != first
    assert_allclose(jax.vmap(regret)(np.array([0.5, 1e-9])), [first, regret(1e-9)])


@pytest.mark.parametrize("name", ["fit", "lowpopart", "warm_lowpopart", "nuclear_least_squares"])
def test_a_growing_log_compiles_nothing(name, compilations):
    rng, arms = np.random.default_rng(0), lpa.arms.entries(2, 3)
    index, response = rng.integers(6, size=400), rng.normal(size=400)

    def estimate(n):
        return getattr(lpa, name)(lpa.Samples(arms, index[:n], response[:n]))

    assert compilations(lambda: estimate(100))
    assert compilations(lambda: [estimate(n) for n in (101, 257, 400)]) == []
