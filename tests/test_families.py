"""Clicks and counts have their distributions, and what they cannot do is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from calls import once
from family_cases import ARMS, KEY, MEAN, SLOPE, THETA, both, drawn, link
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import families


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


def test_the_bernoulli_divergence_keeps_its_digits_for_rare_and_for_common_clicks():
    eta, step = np.meshgrid([-12.0, -2, 0.5, 12], [-30, -3, -1e-3, 0.4, 2.5, 30])
    wide = eta.astype(np.longdouble)
    exact = np.logaddexp(0, wide + step) - np.logaddexp(0, wide) - step / (1 + np.exp(-wide))
    assert_allclose(once(families.BERNOULLI.divergence, eta, step), exact.astype(float), rtol=1e-5)


def test_a_large_count_is_the_poisson_quantile_of_its_normal_draw():
    keys, mean = jax.random.split(KEY, 50_000), 2048.3
    counts, normals = once(
        lambda keys: (
            families.POISSON.respond(keys, jnp.full(len(keys), mean)),
            jax.vmap(jax.random.normal)(keys),
        ),
        keys,
    )
    cuts = np.arange(1700, 2400)
    exact = cuts[np.searchsorted(scipy.stats.poisson.cdf(cuts, mean), scipy.stats.norm.cdf(normals))]
    assert np.mean(counts != exact) < 1e-4
