"""The search over ranks, on a loss whose fits are known in closed form."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from calls import EPS, each, once

import lpa_jax as lpa
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting import refine
from lpa_jax.fitting.factors import factored


def on_a_table(means, within):
    problem = factored(Tally(lpa.arms.entries(*means.shape), jnp.full(means.size, 5.0), means.ravel()))
    return refine.SquaredError(problem, jnp.asarray(within), jnp.int32(5 * means.size))


def test_past_rank_eight_the_search_ends_two_ranks_after_the_best():
    def tried(rank):
        means = jnp.diag(jnp.where(np.arange(14) < rank, 30.0 - np.arange(14), 1 / (20.0 + np.arange(14))))
        return refine._fit_each_rank(on_a_table(means, 800.0), means, 13, False, None)[1]

    assert each(tried, np.array([2, 7, 9])).tolist() == [8, 9, 11]


def test_the_variance_is_floored_at_the_rounding_error_of_the_responses():
    assert once(lambda: on_a_table(np.ones((2, 3)), 0.0).rounding()) == 30 * (8 * EPS) ** 2


def test_a_descent_that_keeps_gaining_ends_at_the_limit_of_sweeps():
    loss = SimpleNamespace(
        sweep=lambda left, right, active: (left + 1, right),
        misfit=lambda matrix: (-matrix.sum(), None),
        gain=lambda before, after: before - after,
    )
    assert (
        once(lambda: refine._descend(loss, jnp.zeros((1, 1)), jnp.ones((1, 1)), np.ones(1), 0.5)).left == 500
    )
