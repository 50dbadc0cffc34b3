"""Derivatives through random draws: the warning, and the unbiased ones of `expected`."""

import warnings

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from calls import once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.estimators import expected

KEY, ARMS = jax.random.key(0), np.array([[[1.0, 0.0]], [[0.5, 2.0]]])
THETA, WEIGHTS = np.array([[0.4, -0.3]]), np.array([0.6, 1.4])


def mean_response(weights, theta, family="gaussian"):
    return lpa.sample(KEY, ARMS, weights, theta, 20, family=family).response.mean()


def regret(theta, exploration):
    policy = lpa.policies.explore_then_commit("uniform", lpa.parts.nuclear_norm(), exploration)
    return lpa.simulate(KEY, policy, lpa.Bandit(ARMS, theta), 20).regret[-1]


@pytest.mark.parametrize(
    "derivative",
    [
        lambda: jax.grad(jax.jit(mean_response))(WEIGHTS, THETA),
        lambda: jax.grad(mean_response, 1)(WEIGHTS, THETA, "bernoulli"),
        lambda: jax.jacfwd(regret, 0)(THETA, 5.0),
        lambda: jax.jacfwd(regret, 1)(THETA, 5.0),
    ],
    ids=["arms", "clicks", "choices", "policy"],
)
def test_a_derivative_through_something_discrete_warns_in_the_users_code(derivative):
    with pytest.warns(lpa.BiasedGradientWarning, match="lpa.expected") as caught:
        jax.eval_shape(derivative)
    assert caught[0].filename == __file__


def test_a_sound_derivative_does_not_warn():
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(jax.grad(jax.jit(mean_response), 1), WEIGHTS, THETA)
        jax.eval_shape(
            jax.grad(lambda weights: mean_response(jax.lax.stop_gradient(weights), THETA)), WEIGHTS
        )


def assert_unbiased(estimate, exact, *arguments):
    """Each derivative, over 20 keys, is within four standard errors of the exact one, and those are small."""

    def slopes(function):
        return jax.flatten_util.ravel_pytree(jax.grad(function, range(len(arguments)))(*arguments))[0]

    each = jax.jit(jax.vmap(lambda key: slopes(lambda *at: estimate(key, *at))))(jax.random.split(KEY, 20))
    wanted, error = jax.jit(lambda: slopes(exact))(), scipy.stats.sem(each)
    assert np.all(np.abs(np.mean(each, axis=0) - wanted) <= 4 * error)
    assert error.max() < 0.02 * np.abs(wanted).max()


@pytest.mark.parametrize(
    ("how", "chance"),
    [
        ({"family": "bernoulli"}, jax.nn.sigmoid),
        ({"family": "poisson"}, lambda eta: 1 - jnp.exp(-jnp.exp(eta))),
        ({"noise": 0.5, "continuous": False}, lambda eta: jax.scipy.stats.norm.cdf(eta / 0.5)),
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

        return lpa.expected(positive, key, ARMS[:1], [1], THETA, 1, 40_000, noise, continuous=False)

    exact = jax.grad(lambda noise: jax.scipy.stats.norm.cdf(0.4 / noise))
    assert_unbiased(jax.grad(estimate, 1), exact, 0.5)


def error_of_the_one_sample_mean(key, arms, weights, theta, noise, seeds=3000):
    def loss(samples):
        return jnp.sum((lpa.one_sample_estimates(samples).mean(axis=0) - theta) ** 2)

    return lpa.expected(loss, key, arms, weights, theta, 5, seeds, noise)


def exact_error(arms, weights, theta, noise):
    a, shares = arms[:, 0], weights / weights.sum()
    directions = a @ jnp.linalg.inv(a.T * shares @ a)
    return (
        shares * ((a @ theta[0]) ** 2 + noise**2) @ jnp.sum(directions**2, axis=1) - jnp.sum(theta**2)
    ) / 5


def test_the_gradient_of_an_estimators_error_is_unbiased_in_every_argument():
    assert_unbiased(error_of_the_one_sample_mean, exact_error, ARMS, WEIGHTS, THETA, 0.5)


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
