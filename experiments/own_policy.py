"""A new policy: ε-greedy on a matrix learnt by stochastic gradient steps."""

import jax
import jax.numpy as jnp

import lpa_jax as lpa


def epsilon_greedy(patience=300.0):
    def init(key, arms, horizon):
        return arms, jnp.zeros(arms.shape[1:], arms.dtype), jnp.zeros((), arms.dtype)

    def select(key, state, available):
        arms, theta, t = state
        coin, pick = jax.random.split(key)
        explore = jax.random.uniform(coin) < jnp.sqrt(patience / (patience + t))
        scores = jnp.where(explore, jax.random.uniform(pick, (len(arms),)), arms.values(theta))
        return jnp.argmax(jnp.where(available, scores, -jnp.inf))

    def update(state, arm, reward):
        arms, theta, t = state
        a = arms.take(arm)
        step = 2 * theta.size / (patience + t)
        return arms, theta + step * (reward - jnp.sum(a * theta)) * a, t + 1

    return lpa.Policy(init, select, update)
