"""A 3×4 problem of rank 2, with each form of Q."""

import jax
import numpy as np
import oracles

import lpa_jax as lpa

RNG = np.random.default_rng(0)
KEY = jax.random.key(0)
THETA = 8 * RNG.normal(size=(3, 2)) @ RNG.normal(size=(2, 4))
DENSE, PAIRS = (
    RNG.normal(size=(30, 3, 4)),
    lpa.arms.bilinear(RNG.normal(size=(5, 3)), RNG.normal(size=(6, 4))),
)
WEIGHTS = RNG.dirichlet(np.full(30, 5))
PRODUCT = lpa.ProductWeights(RNG.dirichlet(np.full(5, 5)), RNG.dirichlet(np.full(6, 5)))
CASES = {
    "per arm": (DENSE, WEIGHTS),
    "bilinear": (PAIRS, WEIGHTS),
    "kronecker": (PAIRS, PRODUCT),
    "diagonal": (lpa.arms.entries(3, 4), WEIGHTS[:12] / WEIGHTS[:12].sum()),
}


def literal(arms, weights, n=401):
    samples = lpa.sample(KEY, arms, weights, THETA, n, noise=0.3)
    dense = oracles.dense(arms)
    return samples, dense[samples.index], np.asarray(samples.response), oracles.covariance(dense, weights)
