"""A user's criterion is traced as it is now."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.design.tracing import traced

Q = jax.ShapeDtypeStruct((2, 2), float)
COSTS = None


def weighted_variance(q):
    return COSTS[0] / q[0, 0] + COSTS[1] / q[1, 1]


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_design_follows_a_global_that_was_redefined(kind, monkeypatch):
    """The best weights are in proportion to the roots of the costs."""
    for costs, weights in ([1.0, 9.0], [0.25, 0.75]), ([16.0, 1.0], [0.8, 0.2]):
        monkeypatch.setitem(globals(), "COSTS", kind(costs))
        assert_allclose(
            lpa.optimal_design(lpa.arms.entries(1, 2), weighted_variance).weights, weights, atol=1e-3
        )


def test_criteria_that_differ_only_in_their_arrays_share_a_program():
    def with_prior(prior):
        return traced(lambda q: jnp.trace(jnp.linalg.inv(q + prior)) - jnp.linalg.slogdet(q)[1], Q)[0]

    assert len({with_prior(np.eye(2)), with_prior(2 * np.eye(2))}) == 1


@pytest.mark.parametrize("kind", [float, lambda slope: np.full((2, 2), slope)])
def test_criteria_that_differ_only_in_a_derivative_rule_do_not(kind):
    def with_slope(slope):
        total = jax.custom_jvp(lambda q: q.sum())
        total.defjvps(lambda change, value, q: jnp.sum(slope * change))
        return traced(total, Q)[0]

    assert with_slope(kind(1.0)) != with_slope(kind(2.0))
