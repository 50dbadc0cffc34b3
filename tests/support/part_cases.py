"""A small bandit for the tests of the parts."""

import jax
import numpy as np

import lpa_jax as lpa
from lpa_jax.arms.changing import ChangingArms
from lpa_jax.arms.sets import DenseArms

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
ARMS, THETA = RNG.normal(size=(9, 2, 3)), np.asarray(lpa.arms.random_theta(KEY, 2, 3, 2))
BANDIT, MEANS = lpa.Bandit(ARMS, THETA), np.einsum("kab,ab->k", ARMS, THETA)


def changing(matrices):
    """A sample of arms that change, for a part to start from."""
    return ChangingArms(DenseArms(matrices.mT[None]), 1)
