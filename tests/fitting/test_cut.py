"""`fit` on tables of clicks with little signal."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from rate_cases import (
    ARMS,
    counted,
)

import lpa_jax as lpa
from lpa_jax.fitting.fit import fit_trials


def test_the_pooled_rate_has_its_own_derivative():
    events = counted("bernoulli", np.full(48, -3.0), 300)

    def rate(shares):
        samples = lpa.Samples(ARMS, None, 0 * shares, family="bernoulli")
        samples = jax.tree.map(lambda leaf: shares if leaf is samples.response else leaf, samples)
        return fit_trials(samples, np.full(48, 300.0), None, False, None).predict(ARMS)[7]

    assert_allclose(jax.jvp(rate, (events / 300,), (np.ones(48),))[1], 48 * 300 / (48 * 300 + 1))
