"""The derivatives of `expected` are unbiased, or are refused."""

import functools

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from calls import each, once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.estimators import expected

KEY, ARMS = jax.random.key(0), np.array([[[1.0, 0.0]], [[0.5, 2.0]]])
THETA, WEIGHTS = np.array([[0.4, -0.3]]), np.array([0.6, 1.4])


def assert_unbiased(estimate, exact, *arguments):
    """Each derivative, over 20 keys, is within four standard errors of the exact one, and those are small."""

    def slopes(function):
        return jax.flatten_util.ravel_pytree(jax.grad(function, range(len(arguments)))(*arguments))[0]

    found = jax.jit(jax.vmap(lambda key: slopes(lambda *at: estimate(key, *at))))(jax.random.split(KEY, 20))
    wanted, error = jax.jit(lambda: slopes(exact))(), scipy.stats.sem(found)
    assert np.all(np.abs(np.mean(found, axis=0) - wanted) <= 4 * error)
    assert error.max() < 0.02 * np.abs(wanted).max()


@pytest.mark.parametrize(
    ("how", "chance"),
    [
        ({"family": "bernoulli"}, jax.nn.sigmoid),
        ({"family": "poisson"}, lambda eta: 1 - jnp.exp(-jnp.exp(eta))),
        ({"noise": 0.5}, lambda eta: jax.scipy.stats.norm.cdf(eta / 0.5)),
    ],
    ids=["bernoulli", "poisson", "gaussian"],
)
def test_the_gradient_of_a_probability_is_unbiased(how, chance):
    def estimate(key, arms, weights, theta):
        return lpa.expected(
            lambda samples: jnp.all(samples.response > 0), key, arms, weights, theta, 2, 3000, **how
        )

    def exact(arms, weights, theta):
        return (weights @ chance(jnp.sum(arms * theta, axis=(1, 2))) / weights.sum()) ** 2

    assert_unbiased(estimate, exact, ARMS, WEIGHTS, THETA)


def test_the_second_derivative_of_a_discontinuous_loss_is_unbiased():
    def estimate(key, noise):
        def positive(samples):
            return samples.response[0] > 0

        return lpa.expected(positive, key, ARMS[:1], [1], THETA, 1, 40_000, noise)

    exact = jax.grad(lambda noise: jax.scipy.stats.norm.cdf(0.4 / noise))
    assert_unbiased(jax.grad(estimate, 1), exact, 0.5)


def error_of_the_one_sample_mean(key, arms, weights, theta, noise, seeds=3000, continuous=True):
    def loss(samples):
        return jnp.sum((lpa.one_sample_estimates(samples).mean(axis=0) - theta) ** 2)

    return lpa.expected(loss, key, arms, weights, theta, 5, seeds, noise, continuous=continuous)


def exact_error(arms, weights, theta, noise):
    a, shares = arms[:, 0], weights / weights.sum()
    directions = a @ jnp.linalg.inv(a.T * shares @ a)
    return (
        shares * ((a @ theta[0]) ** 2 + noise**2) @ jnp.sum(directions**2, axis=1) - jnp.sum(theta**2)
    ) / 5


@pytest.mark.parametrize(("continuous", "seeds"), [(True, 3000), (False, 12_000)])
def test_the_gradient_of_an_estimators_error_is_unbiased_in_every_argument(continuous, seeds):
    estimate = functools.partial(error_of_the_one_sample_mean, seeds=seeds, continuous=continuous)
    assert_unbiased(estimate, exact_error, ARMS, WEIGHTS, THETA, 0.5)


def test_the_gradient_of_a_simple_regret_is_unbiased_by_default_in_float32():
    """The loss compares the responses, and also the Θ that it closes over, but never one with the other."""
    arms, n = lpa.arms.entries(2, 3, "float32"), 4
    theta, weights = np.float32([[0.3, 0, -0.2], [0.1, 0.9, 0.4]]), np.float32([1, 0, 0, 0, 0, 0])

    def estimate(key, theta):
        def regret(samples):  # It picks the sampled arm if that looks positive, and otherwise the last.
            means = theta.ravel()
            return means[means.argmax()] - means[jnp.where(samples.response.mean() > 0, 0, 5)]

        return lpa.expected(regret, key, arms, weights, theta, n, 2000)

    def exact(theta):
        chance = jax.scipy.stats.norm.cdf(n**0.5 * theta[0, 0])
        return theta[1, 1] - chance * theta[0, 0] - (1 - chance) * theta[1, 2]

    assert_unbiased(estimate, exact, theta)


def test_a_continuous_loss_has_the_exact_slope_with_any_noise():
    def mean(theta):
        how = {"distribution": jax.random.laplace, "continuous": True}
        return lpa.expected(lambda samples: samples.response.mean(), KEY, ARMS, [0, 1], theta, 3, 2, **how)

    assert_allclose(once(jax.grad(mean), THETA), ARMS[1])


def passes(samples, level=0.0):
    return samples.response.mean() > level


def chance(loss=passes, arms=ARMS, weights=WEIGHTS, theta=THETA, noise=1.0, **how):
    return lpa.expected(loss, KEY, arms, weights, theta, 8, 3, noise, **how)


def lowpopart_entry(**how):
    return lambda samples: lpa.lowpopart(samples, noise=1.0, pilot_error=1.0, **how).matrix[0, 0]


def picks_first(samples):
    return samples.arms.values(lpa.one_sample_estimates(samples).mean(axis=0)).argmax() == 0


def passes_in_a_loop(level):
    return lambda samples: jax.lax.map(lambda y: jnp.floor(y - level), samples.response).sum()


def in_the_order_of_distance(level):
    return lambda samples: jax.lax.sort_key_val(jnp.abs(samples.response - level), samples.response)[1][0]


REFUSED = {
    "a level": (lambda x: chance(functools.partial(passes, level=x)), "loss compares"),
    "a loop": (lambda x: chance(passes_in_a_loop(x)), "loss compares"),
    "an order": (lambda x: chance(in_the_order_of_distance(x)), "loss compares"),
    "a choice of arms": (lambda x: chance(picks_first, arms=x * ARMS), "loss compares"),
    "a threshold": (lambda x: chance(lowpopart_entry(threshold=0.3), weights=x + WEIGHTS), "loss compares"),
    "no noise": (lambda x: chance(theta=x * THETA, noise=0), "needs normal noise"),
    "other noise": (lambda x: chance(theta=x * THETA, distribution=jax.random.laplace), "needs normal noise"),
    "a distribution": (
        lambda x: chance(distribution=lambda *how: x + jax.random.normal(*how)),
        "needs normal noise",
    ),
}
ACCEPTED = {
    "a rank": lambda x: chance(lowpopart_entry(rank=1), arms=x * ARMS, weights=x + WEIGHTS),
    "a threshold that stays": lambda x: chance(lowpopart_entry(threshold=0.3), theta=x * THETA),
    "a median": lambda x: chance(lambda samples: jnp.median(samples.response - x)),
    "clicks": lambda x: chance(functools.partial(passes, level=x), family="bernoulli"),
    "weights": lambda x: chance(weights=x + WEIGHTS, distribution=jax.random.laplace),
    "vouched for": lambda x: chance(lambda s: jnp.where(passes(s, x), s.response.mean(), x), continuous=True),
}


@pytest.mark.parametrize(("function", "message"), REFUSED.values(), ids=REFUSED)
def test_a_derivative_that_would_miss_a_jump_is_refused(function, message):
    assert jax.eval_shape(function, 0.5).shape == ()
    with pytest.raises(ValueError, match=f"{message}.*continuous=True.*finite_difference"):
        jax.eval_shape(jax.grad(function), 0.5)


def test_a_missed_jump_is_refused_outside_jit_too():
    with pytest.raises(ValueError, match="loss compares"):
        jax.grad(REFUSED["a level"][0])(0.5)


@pytest.mark.parametrize("function", ACCEPTED.values(), ids=ACCEPTED)
def test_a_derivative_that_misses_no_jump_is_taken(function):
    assert jax.eval_shape(jax.grad(function), 0.5).shape == ()


def test_a_traced_noise_that_is_lost_in_rounding_gives_no_derivative_in_theta():
    both = jax.vmap(jax.value_and_grad(lambda x, noise: chance(theta=x * THETA, noise=noise)), (None, 0))
    values, slopes = once(both, 1.0, np.array([0, 1e-18, 1]))
    assert np.isfinite(values).all()
    assert np.isnan(slopes).tolist() == [True, True, False]


def test_the_size_of_the_weights_changes_no_gradient_even_if_their_sum_overflows():
    arms, theta = lpa.arms.entries(40, 50), np.linspace(0, 1, 2000).reshape(40, 50)

    def total(logs):
        return chance(lambda samples: samples.response.sum(), arms, jnp.exp(logs), theta)

    usual, large = each(jax.grad(total), np.array([np.zeros(2000), np.full(2000, np.log(2e305))]))
    assert np.abs(usual).max() > 0.1
    assert_allclose(large, usual, atol=0.01)  # Smaller slopes, divided by such weights, underflow.


def test_optax_finds_the_best_weights_from_uniform_ones():
    arms, theta, optimiser = np.eye(2)[:, None], np.array([[3.0, 0.0]]), optax.adam(0.1)

    def error(logits, key):
        return error_of_the_one_sample_mean(key, arms, jax.nn.softmax(logits), theta, 0.5, seeds=500)

    def step(carry, key):
        updates, state = optimiser.update(jax.grad(error)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    start = jnp.zeros(2)
    weights = jax.nn.softmax(
        jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(KEY, 100))[0][0]
    )
    assert weights[0] / weights[1] == pytest.approx(9.25**0.5 / 0.5, rel=0.15)  # as the responses' sizes
    assert exact_error(arms, weights, theta, 0.5) < 0.4 * exact_error(arms, np.ones(2), theta, 0.5)


def test_the_value_is_the_plain_mean_and_a_weight_of_zero_has_no_derivative():
    def mean(weights):
        return lpa.expected(lambda samples: samples.response.mean(), KEY, ARMS, weights, THETA, 20, 3)

    both = jax.jit(jax.value_and_grad(mean))
    plain = [lpa.sample(key, ARMS, WEIGHTS, THETA, 20).response for key in jax.random.split(KEY, 3)]
    assert both(WEIGHTS)[0] == pytest.approx(np.mean(plain))
    assert np.isnan(both(np.array([0.0, 1.0]))[1]).tolist() == [True, False]


def test_a_seeds_baseline_is_the_mean_loss_of_the_other_seeds():
    losses = np.array([1.0, 5, 6, 12])
    gradient = once(jax.grad(lambda ratios: expected._mean(jnp.asarray(losses), ratios)), np.ones(4))
    assert_allclose(gradient, (losses - (losses.sum() - losses) / 3) / 4)


@pytest.mark.parametrize(("seeds", "in_batches"), [(10, False), (11, True)])
def test_seeds_go_in_batches_once_their_samples_and_arms_pass_the_limit(seeds, in_batches, monkeypatch):
    monkeypatch.setattr(expected, "BLOCK_ELEMENTS", 10 * (5 + 2 * 2))
    batches, original = [], jax.lax.map
    monkeypatch.setattr(jax.lax, "map", lambda f, x, **more: batches.append(more) or original(f, x, **more))
    jax.eval_shape(
        lambda key: lpa.expected(lambda found: found.response[0], key, ARMS, WEIGHTS, THETA, 5, seeds), KEY
    )
    assert ({"batch_size": 10} in batches) == in_batches
