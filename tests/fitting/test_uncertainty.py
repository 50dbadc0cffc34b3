"""The intervals of `fit` when the model is only roughly true, on problems whose truth is known."""

import jax
import numpy as np
import pytest
from fit_cases import problem

import lpa_jax as lpa

SEEDS = range(80)


def covered(found, arms, theta):
    (low, high), means = np.asarray(found.interval(arms)), np.einsum("kab,ab->k", arms, theta)
    return (low <= means) & (means <= high)


@pytest.mark.parametrize("spectrum", [(1.0,), (1.0, 0.06, 0.04), (1.0, 0.2, 0.06)])
def test_dropped_directions_are_in_the_estimate_and_in_the_intervals_of_any_target(spectrum):
    hits, errors = [], []
    for seed in SEEDS:
        arms, theta, index, y = problem(seed, spectrum)
        found, targets = lpa.fit(lpa.Samples(arms, index, y)), problem(seed + 1000)[0]
        free = np.linalg.lstsq(arms[index].reshape(600, -1), y)[0].reshape(3, 5)
        hits.append(covered(found, targets, theta))
        cut = np.asarray(found.left) * np.asarray(found.singular_values) @ np.asarray(found.right).T
        errors.append([np.linalg.norm(np.asarray(matrix) - theta) for matrix in (found.matrix, free, cut)])
    assert 0.9 <= np.mean(hits) <= 0.98
    ours, unconstrained, at_its_rank = np.mean(errors, axis=0)
    # A direction right at the threshold costs more than unconstrained least squares, but less than a cut.
    assert ours < (unconstrained if len(spectrum) == 1 else at_its_rank - 1e-4)


def test_the_intervals_follow_noise_that_grows_with_the_mean():
    hits = []
    for seed in SEEDS:
        arms, theta, index, exact = problem(seed, noise=0)
        y = exact + 0.03 * np.exp(4 * exact) * np.random.default_rng(seed).normal(size=600)
        best = np.einsum("kab,ab->k", arms, theta).argmax()
        hits.append(covered(lpa.fit(lpa.Samples(arms, index, y)), arms, theta)[best])
    assert np.mean(hits) >= 0.9


def test_arms_that_were_measured_least_are_covered_too():
    hits = []
    for seed in SEEDS:
        (arms, theta, *_), rng = problem(seed, (1.0, 0.2, 0.1)), np.random.default_rng(seed)
        index = np.r_[np.arange(10), rng.integers(10, 14, 590)]
        y = np.einsum("kab,ab->k", arms[index], theta) + 0.1 * rng.normal(size=600)
        hits.append(covered(lpa.fit(lpa.Samples(arms, index, y)), arms, theta))
    assert np.mean(hits, axis=0)[:10].mean() >= 0.9 and np.mean(hits, axis=0)[14:].mean() >= 0.9


def test_a_direction_that_the_arms_do_not_see_has_an_unbounded_interval():
    arms, theta, index, _ = problem(0, (1.0,))
    arms[:20, 2], index = 0, index % 20  # The measured arms miss the last row.
    y = np.einsum("kab,ab->k", arms[index], theta) + 0.01 * np.random.default_rng(0).normal(size=600)
    low, high = np.asarray(lpa.fit(lpa.Samples(arms, index, y)).interval(arms))
    assert np.all(high[:20] - low[:20] < 0.05) and np.all((low[20:] == -np.inf) & (high[20:] == np.inf))


def test_a_caller_who_wants_the_matrix_does_not_compute_the_intervals():
    arms, _, index, y = problem(0)
    samples = lpa.Samples(arms, index, y)
    assert "digamma" not in str(jax.make_jaxpr(lambda s: lpa.fit(s).matrix)(samples))
    assert "digamma" in str(jax.make_jaxpr(lambda found: found.interval(arms))(lpa.fit(samples)))
