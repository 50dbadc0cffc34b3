"""No default has a unit: rewards in another unit scale every estimate and every regret by that factor."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import policies
from lpa_jax.automatic.named import ESTIMATORS

# The shapes are those of `test_statements`, whose compiled programs these tests share.
KEY, RNG, T, NOISE = jax.random.key(0), np.random.default_rng(0), 600, 0.7
ARMS = lpa.arms.bilinear(RNG.normal(size=(6, 3)), RNG.normal(size=(7, 4)))
THETA = RNG.normal(size=(3, 2)) @ RNG.normal(size=(2, 4))
REQUIRED = {"low_oful": {"estimate": THETA, "complement_ridge": 400}}


def regret_and_estimate(name, key, unit):
    policy = getattr(policies, name)(**REQUIRED.get(name, {}))
    trace = lpa.simulate(key, policy, lpa.Bandit(ARMS, unit * THETA, unit * NOISE), T, history=True)
    assert trace.converged
    return np.r_[trace.regret[-1], np.ravel([] if trace.estimate is None else trace.estimate)]


def estimate(name, key, unit):
    arms = lpa.arms.entries(3, 4) if name == "posterior" else ARMS
    samples = lpa.sample(key, arms, np.ones(len(arms)), unit * THETA, 2000, noise=unit * NOISE)
    before, after = [key] * (name == "posterior"), [0.8 * unit * THETA] * (name == "gl_lowpopart")
    return np.asarray(ESTIMATORS[name](*before, samples, *after).matrix)


METHODS = {name: functools.partial(regret_and_estimate, name) for name in policies.__all__}
METHODS |= {name: functools.partial(estimate, name) for name in ESTIMATORS}


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_results_scale_with_the_rewards(name, seed):
    key = jax.random.fold_in(KEY, seed)
    plain = METHODS[name](key, 1.0)
    assert np.any(plain)
    # Rounding sends the posterior's chains on other paths, so it agrees only to its Monte-Carlo error.
    tolerance = (1e-3 if name == "posterior" else 1e-5) * np.abs(plain).max()
    for unit in (1e-3, 1e3):
        assert_allclose(METHODS[name](key, unit) / unit, plain, rtol=0, atol=tolerance)
