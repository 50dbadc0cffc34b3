"""A derivative through something discrete is refused, and any other is taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose

import lpa_jax as lpa

KEY, ARMS = jax.random.key(0), np.array([[[1.0, 0.0]], [[0.5, 2.0]]])
THETA, WEIGHTS = np.array([[0.4, -0.3]]), np.array([0.6, 1.4])


def mean_response(arms=ARMS, weights=WEIGHTS, theta=THETA, **how):
    return lpa.sample(KEY, arms, weights, theta, 20, **how).response.mean()


def with_outliers(share):
    def distribution(key, shape, dtype):
        which, size = jax.random.split(key)
        return jnp.where(jax.random.bernoulli(which, share, shape), 9, 1) * jax.random.normal(size, shape)

    return distribution


def regret(policy, theta=THETA):
    return lpa.simulate(KEY, policy, lpa.Bandit(ARMS, theta), 20).regret[-1]


def commit_after(exploration):
    return lpa.policies.explore_then_commit("uniform", lambda samples: THETA, exploration)


def tossing(chance, init=lambda key, arms, horizon: ()):
    """A policy whose number is in no argument of `simulate`, and reaches its result only by a comparison."""
    return lpa.Policy(
        init=init,
        select=lambda key, state, available: jax.random.bernoulli(key, chance).astype(jnp.int32),
        update=lambda state, arm, reward: state,
    )


REFUSED = {
    "weights": lambda x: mean_response(weights=x + WEIGHTS),
    "clicks": lambda x: mean_response(theta=x * THETA, family="bernoulli"),
    "counts": lambda x: mean_response(arms=x * ARMS, family="poisson"),
    "a mixture": lambda x: mean_response(distribution=with_outliers(x)),
    "a reward": lambda x: lpa.Bandit(ARMS, THETA, family="bernoulli").reward(KEY, None, 0, x),
    "a bandit": lambda x: regret(lpa.policies.uniform(), x * THETA),
    "a length": lambda x: regret(commit_after(10 * x)),
    "a rule": lambda x: regret(commit_after(lambda plan: 10 * x)),
    "a closure": lambda x: regret(tossing(x)),
}


@pytest.mark.parametrize("function", REFUSED.values(), ids=REFUSED)
@pytest.mark.parametrize(
    "derivative",
    [jax.grad, lambda function: jax.jacfwd(jax.jit(function))],
    ids=["reverse", "forward through jit"],
)
def test_a_derivative_through_something_discrete_raises_and_names_the_remedies(function, derivative):
    with pytest.raises(ValueError, match=r"lpa\.finite_difference.*lax\.stop_gradient"):
        derivative(function)(0.5)


def test_an_outer_derivative_is_refused_through_an_inner_one_that_is_taken():
    def slope_in_theta(weights):
        return jax.grad(jax.jit(lambda theta, weights: mean_response(ARMS, weights, theta)))(THETA, weights)

    with pytest.raises(ValueError, match=r"lpa\.expected"):
        jax.eval_shape(jax.jacfwd(slope_in_theta), WEIGHTS)


def test_gaussian_responses_have_their_derivatives():
    def in_theta_and_scale(theta, scale):
        return mean_response(theta=theta, distribution=lambda *how: scale * jax.random.laplace(*how))

    in_theta, in_scale = once(jax.grad(in_theta_and_scale, (0, 1)), THETA, 2.0)
    samples = lpa.sample(KEY, ARMS, WEIGHTS, 0 * THETA, 20, distribution=jax.random.laplace)
    assert_allclose(in_theta, ARMS[np.asarray(samples.index)].mean(axis=0))
    assert_allclose(in_scale, samples.response.mean())


@pytest.mark.parametrize("name", ["clicks", "a closure"])
def test_an_input_that_is_held_fixed_is_a_constant(name):
    value, slope = once(jax.value_and_grad(lambda x: x * REFUSED[name](jax.lax.stop_gradient(x))), 0.5)
    assert slope == 2 * value > 0


def test_a_batch_of_runs_outside_jit_still_checks_what_is_concrete():
    policy = tossing(0.5, init=lambda key, arms, horizon: lpa.hardness(arms, [1, 0]))
    bandit = lpa.Bandit(ARMS, THETA)
    with pytest.raises(ValueError, match="span"):
        jax.vmap(lambda key: lpa.simulate(key, policy, bandit, 20))(jax.random.split(KEY, 2))
