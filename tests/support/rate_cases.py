"""Tables of clicks, counts and mixed scales. All have one shape, so that the tests share their programs."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import lpa_jax as lpa

KEY, SHAPE, CELLS = jax.random.key(0), (8, 6), np.arange(48)
ARMS, SEEN = lpa.arms.entries(*SHAPE), np.delete(CELLS, [1, 8, 15, 22, 29, 30, 37, 44])
MEAN = {"bernoulli": expit, "poisson": np.exp}
both = pytest.mark.parametrize("family", MEAN)


def pattern(seed):
    rng = np.random.default_rng(seed)
    return np.outer(rng.normal(size=8), rng.normal(size=6)).ravel()


def counted(family, eta, trials, seed=0):
    rng, rates = np.random.default_rng(seed), MEAN[family](eta)
    return rng.binomial(trials, rates) if family == "bernoulli" else rng.poisson(trials * rates)


def estimated(estimator, family, events, trials, seen=SEEN, **more):
    trials = np.broadcast_to(trials, 48)[seen]
    samples = lpa.Samples(ARMS, seen, events[seen] / trials)
    return lpa.estimate(samples, estimator, family=family, trials=trials, **more)


SCORES = 0.2 + 0.6 * np.outer(np.linspace(0.2, 1, 8), [0.5, 1, 0.8, 0.6, 0.9, 0.7]).ravel()
NOISY = SCORES + 0.005 * np.random.default_rng(0).normal(size=48)
IN_ROW, IN_COLUMN = CELLS // 6 == 3, CELLS % 6 == 5
UNITS = {
    "a large column": np.where(IN_COLUMN, 1e5, 1),
    "a small column": np.where(IN_COLUMN, 1e-5, 1),
    "a large row": np.where(IN_ROW, 1e4, 1),
    "both": np.where(IN_ROW, 1e4, 1) * np.where(IN_COLUMN, 1e3, 1),
    "each column its own": 100.0 ** (CELLS % 6),
}
