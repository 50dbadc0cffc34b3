"""Every public function takes both kinds of JAX key."""

import inspect

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_array_equal

import lpa_jax as lpa

ARMS, THETA, WEIGHTS = lpa.arms.entries(2, 3), np.outer([1.0, 2], [0.5, 0, 1]), np.ones(6)
COUNTS = lpa.Bandit(ARMS, THETA, family="poisson")
CALLS = {
    "sample": lambda key: lpa.sample(key, ARMS, WEIGHTS, THETA, 9, family="poisson").response,
    "expected": lambda key: lpa.expected(
        lambda samples: samples.response.sum(), key, ARMS, WEIGHTS, THETA, 9, 2, family="poisson"
    ),
    "simulate": lambda key: lpa.simulate(key, lpa.policies.uniform(), COUNTS, 9, history=True).reward,
    "frobenius_ball": lambda key: lpa.arms.frobenius_ball(key, 2, 2, 3),
    "frobenius_sphere": lambda key: lpa.arms.frobenius_sphere(key, 2, 2, 3),
    "operator_ball": lambda key: lpa.arms.operator_ball(key, 2, 2, 3),
    "random_bilinear": lambda key: lpa.arms.random_bilinear(key, 2, 2, 2, 3),
    "random_theta": lambda key: lpa.arms.random_theta(key, 2, 3),
    "lower_bound_instance": lambda key: lpa.arms.lower_bound_instance(key, 4, d=4, rank=2, horizon=1000),
}
ELSEWHERE = {"Live", "sweep", "finite_difference", "posterior", "propose", "estimate"}
"""These are tried below, or in the folders `sweeps`, `tables` and `automatic`."""


def test_every_function_with_a_key_is_tried():
    public = [getattr(module, name) for module in (lpa, lpa.arms) for name in module.__all__]
    public = [each for each in public if inspect.isfunction(each) or each is lpa.Live]
    keyed = {each.__name__ for each in public if "key" in inspect.signature(each).parameters}
    assert keyed == CALLS.keys() | ELSEWHERE


@pytest.mark.parametrize("name", CALLS)
def test_a_function_takes_the_older_kind_of_key(name):
    """Tracing shows that, and compiles nothing."""
    assert jax.tree.leaves(jax.eval_shape(CALLS[name], jax.random.PRNGKey(5)))


def test_both_kinds_of_key_give_the_same_draws():
    old, new, draws = jax.random.PRNGKey(5), jax.random.key(5), COUNTS.family.draws
    assert_array_equal(*(jax.random.key_data(draws(key, (3,), float)) for key in (old, new)))
    assert_array_equal(*(lpa.Live(key, lpa.policies.uniform(), ARMS, 9).ask() for key in (old, new)))
    assert jax.eval_shape(CALLS["sample"], jax.random.key(5, impl="rbg")).shape == (9,)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_counts_are_poisson_at_every_accepted_mean(dtype):
    family, means = COUNTS.family, np.array([0.1, 30, 2000, 2100, 1e5, 1e7, 3e8, 1.07e9], dtype)
    keys = family.draws(jax.random.PRNGKey(0), (20_000, len(means)), dtype)
    counts = np.asarray(jax.jit(family.respond)(keys, np.tile(means, (20_000, 1))), float)
    assert np.all(counts % 1 == 0)
    assert np.abs(counts.var(axis=0) / means - 1).max() < 0.04
    assert np.abs((counts.mean(axis=0) - means) / np.sqrt(means / 20_000)).max() < 3.5
    for level in (0.02, 0.5, 0.98):
        cuts = scipy.stats.poisson.ppf(level, means.astype(float))
        chances = scipy.stats.poisson.cdf(cuts, means.astype(float))
        assert np.all(
            np.abs(np.mean(counts <= cuts, axis=0) - chances) < 4 * np.sqrt(chances * (1 - chances) / 20_000)
        )
