"""A small bandit for the tests of the parts."""

import jax
import numpy as np

import lpa_jax as lpa

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
ARMS, THETA = RNG.normal(size=(9, 2, 3)), np.asarray(lpa.arms.random_theta(KEY, 2, 3, 2))
BANDIT, MEANS = lpa.Bandit(ARMS, THETA), np.einsum("kab,ab->k", ARMS, THETA)
