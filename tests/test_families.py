"""Clicks and counts have their distributions, and what they cannot do is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from calls import each, once
from family_cases import ARMS, KEY, MEAN, SLOPE, THETA, both, drawn, link
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import _random, families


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


def lowest_words(rate):
    """Pairs of words evenly spaced over the lowest 64-bit numbers, and the chance that each stands for."""
    spacing = int(2**64 * rate / 10_000)
    numbers = np.arange(30_000, dtype="uint64") * np.uint64(spacing)
    return (numbers >> np.uint64(32)).astype("uint32"), numbers.astype("uint32"), spacing / 2**64


@pytest.mark.parametrize("rate", [1e-9, 1e-7, 1e-5])
@pytest.mark.parametrize("side", [1, -1], ids=["rare clicks", "rare misses"])
def test_a_rare_click_or_miss_has_its_chance_in_float32(rate, side):
    high, low, chance = lowest_words(rate)
    family, eta = families.BERNOULLI, np.float32(side * scipy.special.logit(rate))
    clicks = once(
        lambda: family.respond(side * _random.fine_uniform(high, low, "float32"), family.signed_mean(eta))
    )
    assert np.sum(clicks == (side > 0)) * chance == pytest.approx(rate, rel=2e-4, abs=0)


@pytest.mark.parametrize(("mean", "events"), [(1e-9, 1), (1e-7, 1), (9e-4, 1), (9e-4, 2), (9e-4, 3)])
def test_a_rare_count_has_its_chance_in_float32(mean, events):
    at_least = scipy.stats.poisson.sf(events - 1, mean)
    high, low, chance = lowest_words(at_least)
    keys = jax.random.wrap_key_data(np.stack([high, low], axis=1))
    counts = once(families.POISSON.respond, keys, np.full(len(keys), mean, "float32"))
    assert np.sum(counts >= events) * chance == pytest.approx(at_least, rel=2e-4, abs=0)


def test_sampled_clicks_at_a_rate_below_the_rounding_error_of_float32_stay_rare():
    """In 2^25 draws, 0.03 clicks are due. A uniform number with 23 bits would give 4."""
    arms, theta = lpa.arms.entries(1, 1, "float32"), np.float32([[np.log(1e-9)]])

    def clicks(key):
        return lpa.sample(key, arms, [1], theta, 2**16, family="bernoulli").response.sum()

    assert each(clicks, jax.random.split(KEY, 2**9)).sum() == 0


def test_a_bandits_click_resolves_rates_that_are_1e_9_apart_in_float32():
    bandit = lpa.Bandit(lpa.arms.entries(1, 1, "float32"), np.float32([[0]]), family="bernoulli")
    keys = jax.random.split(KEY, 2**16)
    uniforms = once(jax.vmap(lambda key: jax.random.bits(key, dtype="uint32")), keys) / 2**32
    key, rates = keys[uniforms.argmin()], np.float32(uniforms.min() + np.array([-5e-10, 5e-10]))
    assert each(lambda rate: bandit.reward(key, None, 0, rate), rates).tolist() == [0, 1]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_ordinary_clicks_and_counts_are_those_of_jaxs_own_draws(dtype):
    means = np.linspace(0.01, 0.99, 1000, dtype=dtype)
    clicks, counts = (
        once(lambda family=family: family.respond(family.draws(KEY, means.shape, dtype), jnp.asarray(means)))
        for family in (families.BERNOULLI, families.POISSON)
    )
    assert_array_equal(clicks, jax.random.uniform(KEY, means.shape, dtype) < means)
    assert_array_equal(counts, once(jax.vmap(jax.random.poisson), jax.random.split(KEY, 1000), means))
