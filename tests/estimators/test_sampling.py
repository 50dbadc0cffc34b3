"""`sample` draws from the design and the noise that it is given, whatever the batch."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from calls import AROUND, EPS, each, once
from numpy.testing import assert_allclose
from scipy import stats

import lpa_jax as lpa
from lpa_jax.estimators.sampling import value_rounding

KEY = jax.random.key(5)


@pytest.mark.parametrize("k", [7, 5000])
def test_sampling_follows_the_weights_and_never_draws_a_zero(k):
    weights = np.zeros(k, np.float32)
    weights[[1, 2, k - 2]] = [1, 3, 6]
    samples = lpa.sample(
        KEY, lpa.arms.entries(1, k, "float32"), weights, np.ones((1, k), "float32"), 40_000, 2
    )
    shares = np.bincount(samples.index, minlength=k) / 40_000
    assert_allclose(shares, weights / 10, atol=0.01)
    assert np.count_nonzero(shares) == 3
    assert (samples.response.dtype, np.std(samples.response)) == ("float32", pytest.approx(2, rel=0.02))


def uneven(length):
    return (np.arange(length) % 3).astype("f4")


@pytest.mark.parametrize(
    ("grid", "product", "dtype"),
    [((3, 4), False, "f4"), ((3, 4), True, "f8"), ((80, 70), True, "f4"), ((300, 250), False, "f4")],
)
def test_arms_and_noise_have_their_distributions_and_are_independent(grid, product, dtype):
    weights, n = lpa.ProductWeights(*map(uneven, grid)), 200_000
    flat, theta = np.asarray(weights, float), np.linspace(5, 6, np.prod(grid), dtype=dtype)
    found = lpa.sample(
        KEY,
        lpa.arms.entries(*grid, dtype),
        weights if product else flat.astype(dtype),
        theta.reshape(grid),
        n,
        0.5,
    )
    index, errors = np.asarray(found.index), (np.asarray(found.response, float) - theta[found.index]) / 0.5
    counts, used = np.bincount(index, minlength=len(flat)), flat > 0
    assert found.response.dtype == dtype
    assert not counts[~used].any()
    assert 1e-3 < stats.chisquare(counts[used], n * flat[used] / flat.sum()).pvalue < 1 - 1e-3
    assert stats.kstest(errors, "norm").pvalue > 1e-3
    for a, b in ((index, errors), (index, errors**2), (index[1:], index[:-1]), (errors[1:], errors[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / n**0.5


def test_a_seeds_samples_do_not_depend_on_the_batch_the_length_or_the_kind_of_key():
    arms, theta = lpa.arms.frobenius_sphere(KEY, 9, 2, 3), np.arange(6.0).reshape(2, 3)

    def draw(key, n=3000):
        found = lpa.sample(key, arms, np.arange(9.0), theta, n)
        return jnp.stack([found.index, found.response])

    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(7))
    batch = jax.jit(jax.vmap(draw))(keys)
    assert_allclose(lpa.sweep(draw, KEY, 7, memory=1), batch, rtol=1e-12)
    assert_allclose(draw(jax.random.key_data(keys[6]), 50), batch[6, :, :50], rtol=1e-12)
    assert len({tuple(row) for row in np.asarray(batch[:, 0])}) == 7
    first, second = (draw(jax.random.key(seed, impl="rbg"), 50) for seed in (0, 1))
    assert np.mean(first[1] != second[1]) == 1


@pytest.mark.parametrize("kind", ["dense", "product", "entries"])
def test_a_batch_of_whole_trials_equals_the_literal_estimator(kind):
    """300 seeds with their own weights take the plain decompositions, which a single call does not."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(4, 2)) + 3, rng.normal(size=(5, 3))
    arms = {"dense": rng.normal(size=(20, 2, 3)), "product": lpa.arms.bilinear(x, z)}.get(kind)
    arms = lpa.arms.entries(2, 3) if arms is None else arms

    def trial(key):
        weights = 1 + jax.random.uniform(key, (len(arms),))
        weights = lpa.ProductWeights(weights[:4], weights[4:9]) if kind == "product" else weights
        samples = lpa.sample(key, arms, weights, np.ones((2, 3)), 40)
        return samples, lpa.lowpopart(samples, 1, pilot_error=1, rank=1).unthresholded

    samples, found = jax.jit(jax.vmap(trial))(jax.random.split(KEY, 300))
    vectors = oracles.dense(arms).reshape(len(arms), 6)
    for seed in (0, 299):
        weights = np.asarray(samples.weights)[seed]
        h = np.linalg.solve(vectors.T * weights @ vectors, vectors.T).T.reshape(-1, 2, 3)
        b = max(np.linalg.eigvalsh(np.tensordot(weights, each, 1))[-1] for each in (h @ h.mT, h.mT @ h))
        nu = np.sqrt(2 * np.log(6 / 0.05) / (b * 40)) / 2
        terms = nu * np.asarray(samples.response[seed])[:, None, None] * h[np.asarray(samples.index[seed])]
        u, s, vt = np.linalg.svd(terms, full_matrices=False)
        assert_allclose(found[seed], np.mean((u * np.log1p(s + s**2 / 2)[:, None]) @ vt, 0) / nu, rtol=1e-8)


def test_the_rounding_error_of_the_means_is_that_of_their_largest_sum_of_magnitudes():
    arms, theta = lpa.arms.as_arms(np.array([[[3.0, -4]], [[1, 1]]])), np.array([[-10.0, -7]])
    assert once(value_rounding, arms, theta) == 58 * EPS


def test_means_that_rounding_moves_by_a_percent_of_their_size_and_the_noise_give_nan():
    def response(level, difference, noise):
        theta = jnp.array([[level, level + difference]])
        return lpa.sample(
            KEY, np.array([[[1.0, -1]], [[0, 0]]]), np.array([1.0, 0]), theta, 1, noise
        ).response[0]

    levels = np.tile(AROUND * 0.01 * 64 / (2 * EPS), 2)
    found = each(response, levels, np.array([64.0, 64, 0, 0]), np.array([1.0, 1, 64, 64]))
    assert np.isnan(found).tolist() == [False, True, False, True]
