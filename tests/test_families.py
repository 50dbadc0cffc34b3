"""Clicks and counts have their distributions, and what they cannot do is refused."""

import jax
import numpy as np
import pytest
from family_cases import ARMS, KEY, MEAN, SLOPE, THETA, both, drawn, link

import lpa_jax as lpa


@both
def test_responses_have_their_familys_mean_and_variance(family):
    samples = drawn(family)
    counts, sums = samples.tally()
    residuals, variances = (
        samples.response - MEAN[family](link(THETA))[samples.index],
        SLOPE[family](link(THETA)),
    )
    assert np.abs((sums - counts * MEAN[family](link(THETA))) / np.sqrt(counts * variances)).max() < 3.5
    assert np.sum(residuals**2) / (counts @ variances) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpa.Samples(ARMS, [0, 1], [1, 0.5], family="bernoulli"), r"response\[1\] is 0.5"),
        (lambda: lpa.Samples(ARMS, [0], [-1], family="poisson"), "whole numbers"),
        (lambda: lpa.Samples(ARMS, [0], [1], family="binomial"), "family must be"),
        (lambda: lpa.Bandit(ARMS, THETA, 0.1, family="poisson"), "leave out noise"),
        (lambda: lpa.lowpopart(drawn("poisson")), "use gl_lowpopart"),
        (lambda: lpa.warm_lowpopart(drawn("poisson")), "use gl_lowpopart"),
        (lambda: lpa.fit(drawn("poisson"), robust=True), "does not support"),
        (lambda: lpa.posterior(KEY, drawn("poisson")), "cells of a table"),
        (lambda: lpa.posterior(KEY, drawn("poisson", 9), trials=np.ones(9)), "each response is a rate"),
        (lambda: lpa.policies.linear_thompson(family="poisson", learn=True, norm_bound=2), "leave out"),
        (lambda: lpa.policies.glm_ucb(family="poisson", noise=2), "mean sets the noise"),
        (
            lambda: lpa.simulate(
                KEY, lpa.policies.linear_thompson(family="poisson"), lpa.Bandit(ARMS, THETA), 9
            ),
            "agree",
        ),
    ],
)
def test_what_a_family_cannot_do_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_impossible_response_gives_nan():
    assert np.isnan(
        jax.jit(lambda y: lpa.Samples(ARMS, [0], y, family="bernoulli").response)(np.array([2.0]))
    )
