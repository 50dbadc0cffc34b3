"""`finite_difference`, against closed forms and a literal loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import lpa_jax as lpa

KEY = jax.random.key(3)


def cubic(key, at):
    return jax.random.normal(key) * jnp.sum(at["matrix"] ** 3) + at["matrix"][0, 1] * at["count"] ** 2


def test_each_number_of_a_pytree_gets_the_chord_and_its_standard_error_on_shared_seeds():
    matrix, steps = np.float32([[1, -2, 0.5], [3, 0, 1.5]]), np.array([[0.5, 0.25, 1], [2, 1, 0.5]])
    slope = lpa.finite_difference(
        cubic, KEY, {"matrix": matrix, "count": 4}, {"matrix": steps, "count": 2}, 7
    )
    draws = np.array([jax.random.normal(jax.random.fold_in(KEY, i)) for i in range(7)])
    chords = 3 * matrix**2 + steps**2
    assert slope.gradient["matrix"].dtype == slope.error["matrix"].dtype == "float32"
    assert_allclose(slope.gradient["matrix"], draws.mean() * chords + [[0, 16, 0], [0, 0, 0]], rtol=1e-5)
    assert_allclose(slope.error["matrix"], scipy.stats.sem(draws) * chords, rtol=1e-5)
    assert (slope.gradient["count"], slope.error["count"]) == pytest.approx((-16, 0))


def test_the_slope_of_a_click_rate_is_within_its_error():
    arms, theta = lpa.arms.entries(2, 3, "float32"), np.float32([[0, 1, -1], [2, 0.5, -2]])

    def rate(key, theta):
        return lpa.sample(key, arms, np.ones(6), theta, 600, family="bernoulli").response.mean()

    slope, chance = lpa.finite_difference(rate, KEY, theta, 0.1, 200), scipy.stats.logistic
    assert np.all(np.abs(slope.gradient - chance.pdf(theta) / 6) < 4 * slope.error)
    assert slope.error.max() < 0.002


@pytest.mark.full
def test_optax_tunes_an_exploration_length():
    """Two arms a gap apart, pulled in turn n times in all, have a regret that is known in closed form."""
    gap, horizon, arms = 0.5, 1000, lpa.arms.entries(1, 2)

    def regret(key, log_length):
        policy = lpa.policies.explore_then_commit(
            lambda arms: lpa.parts.RoundRobin(np.arange(2)),
            lambda samples, size: arms.combine(samples.tally()[1] / samples.tally()[0]),
            jnp.exp(log_length),
        )
        return lpa.simulate(key, policy, lpa.Bandit(arms, [[0, gap]]), horizon, checkpoints=1).regret[-1]

    def exact(n):
        return gap * (n / 2 + (horizon - n) * scipy.stats.norm.sf(gap * np.sqrt(n) / 2))

    optimiser, at = optax.adam(0.2, b1=0.5), jnp.log(400.0)
    state = optimiser.init(at)
    for key in jax.random.split(KEY, 15):
        updates, state = optimiser.update(lpa.finite_difference(regret, key, at, 0.2, 256).gradient, state)
        at = optax.apply_updates(at, updates)
    assert exact(np.exp(at)) < 1.1 * exact(np.arange(2, horizon)).min() < 0.4 * exact(400)


def identity(key, at):
    return at


def test_another_point_step_or_key_compiles_nothing(compilations):
    other = jax.random.key(4)
    lpa.finite_difference(identity, KEY, 1.0, 0.5, 2)
    assert compilations(lambda: lpa.finite_difference(identity, other, 3.0, 0.25, 2)) == []


@pytest.mark.parametrize(
    ("trial", "at", "step", "seeds", "message"),
    [
        (None, 1.0, 0.1, 2, "trial must be a function"),
        (identity, 1.0, 0.1, 1, "seeds"),
        (identity, {}, 0.1, 2, "no numbers"),
        (identity, np.nan, 0.1, 2, "at holds NaN"),
        (identity, True, 1, 2, "true or false"),
        (identity, 1.0, 0, 2, "step must be positive"),
        (identity, {"n": 3}, 0.5, 2, r"at\['n'\] is an integer"),
        (identity, np.uint8(1), 2, 2, "range of uint8"),
        (identity, np.float32(1e6), 1e-3, 2, "too small"),
        (identity, np.ones(3), np.ones(2), 2, "step has shape"),
        (identity, {"a": 1.0}, {"b": 0.1}, 2, "structure"),
        (identity, np.ones(3), 0.1, 2, "one number"),
        (lambda key, at: jnp.log(at[1]), np.array([1, 0.1]), 0.2, 3, r"at\[1\] = -0.1 for 3 of 3 seeds"),
    ],
)
def test_bad_input_and_a_failed_seed_are_refused(trial, at, step, seeds, message):
    with pytest.raises(ValueError, match=message):
        lpa.finite_difference(trial, KEY, at, step, seeds)


def test_it_takes_the_older_kind_of_key_and_refuses_to_be_traced():
    assert lpa.finite_difference(identity, jax.random.PRNGKey(0), 1.0, 0.5, 2) == (1, 0)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda at: lpa.finite_difference(identity, KEY, at, 0.5, 2))(1.0)
