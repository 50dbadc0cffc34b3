"""A 3×4 problem of rank 2 with clicks or counts as responses."""

import jax
import numpy as np
import oracles
import pytest
from scipy.special import expit

import lpa_jax as lpa

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
ARMS, THETA = RNG.normal(size=(20, 3, 4)) / 2, RNG.normal(size=(3, 2)) @ RNG.normal(size=(2, 4)) / 2
FLAT, WEIGHTS = oracles.vectors(ARMS), RNG.dirichlet(np.full(20, 9))
MEAN = {"bernoulli": expit, "poisson": np.exp}
SLOPE = {"bernoulli": lambda eta: expit(eta) * expit(-eta), "poisson": np.exp}
CUMULANT = {"bernoulli": lambda eta: np.logaddexp(0, eta), "poisson": np.exp}
both = pytest.mark.parametrize("family", MEAN)


def drawn(family, n=20_000):
    return lpa.sample(KEY, ARMS, WEIGHTS, THETA, n, family=family)


def link(theta):
    return np.einsum("kij,ij->k", ARMS, theta)
