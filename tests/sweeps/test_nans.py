"""What `sweep` says about a NaN."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpa_jax as lpa

pytestmark = pytest.mark.lines

KEY = jax.random.key(3)
BANDIT = lpa.Bandit(lpa.arms.entries(1, 2), np.array([[-1.0, 1.0]]), 0.1)


def logarithm(x):
    return jnp.log(x)


def root_of_means(samples):
    counts, sums = samples.tally()
    return jnp.sqrt(samples.arms.combine(sums / counts))


def committing(key):
    policy = lpa.policies.explore_then_commit("uniform", root_of_means, 20)
    return lpa.simulate(key, policy, BANDIT, 40).regret[-1]


def error_of(trial, seeds, **options):
    with jax.debug_nans(True), pytest.raises(FloatingPointError) as error:
        lpa.sweep(trial, KEY, seeds, **options)
    return str(error.value)


def last_line_of(function):
    lines, first = inspect.getsourcelines(function)
    return f'"{__file__}", line {first + len(lines) - 1}, in {function.__name__}\n    {lines[-1].strip()}'


PLACES = {
    "the trial": logarithm,
    "jit": jax.jit(logarithm),
    "scan": lambda x: jax.lax.scan(lambda total, step: (total + logarithm(step), None), 0.0, jnp.r_[1, x])[0],
    "while": lambda x: jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, logarithm(x)), (0, x))[1],
    "cond": lambda x: jax.lax.cond(x < 9, logarithm, jnp.abs, x),
}


@pytest.mark.parametrize("function", PLACES.values(), ids=PLACES)
def test_debug_nans_names_the_first_seed_and_the_line(function):
    draws = np.array([jax.random.normal(jax.random.fold_in(KEY, i)) for i in range(40)])
    first = np.argmax(draws + 1.5 < 0)
    message = error_of(
        lambda key, shift: 2 * function(jax.random.normal(key) + shift),
        40,
        grid={"shift": [7.0, 1.5]},
        memory=400,
    )
    assert first > 0
    assert message.startswith(f"Seed {first}, shift=1.5 gave NaN")
    assert message.endswith(last_line_of(logarithm))


def test_debug_nans_names_the_line_of_an_estimator_inside_a_policy():
    assert error_of(committing, 2).endswith(last_line_of(root_of_means))


def test_debug_nans_leaves_a_sound_trial_alone_although_the_package_makes_nans_on_purpose():
    def trial(key):
        return lpa.simulate(
            key, lpa.policies.explore_then_commit("uniform", exploration=20), BANDIT, 40
        ).regret

    with jax.debug_nans(True):
        assert np.isfinite(lpa.sweep(trial, KEY, 2)).all()


def test_an_estimators_nan_is_reported_as_that():
    with pytest.warns(RuntimeWarning, match=r"2 of 2 seeds .*\n.*estimator returned NaN"):
        lpa.sweep(committing, KEY, 2)
    with pytest.raises(ValueError, match="estimator returned NaN"):
        committing(KEY)
