"""The intervals of `fit` when the model is only roughly true, on problems whose truth is known."""

import jax
import numpy as np
import pytest
from fit_cases import problem
from numpy.testing import assert_allclose
from scipy.special import expit

import lpa_jax as lpa

SEEDS = range(80)


def covered(found, arms, theta):
    (low, high), means = np.asarray(found.interval(arms)), np.einsum("kab,ab->k", arms, theta)
    return (low <= means) & (means <= high)


@pytest.mark.parametrize("spectrum", [(1.0,), (1.0, 0.05, 0.05), (1.0, 0.06, 0.04), (1.0, 0.2, 0.06)])
def test_dropped_directions_are_in_the_estimate_and_in_the_intervals_of_any_target(spectrum):
    hits, errors = [], []
    for seed in SEEDS:
        arms, theta, index, y = problem(seed, spectrum)
        found, targets = lpa.fit(lpa.Samples(arms, index, y)), problem(seed + 1000)[0]
        free = np.linalg.lstsq(arms[index].reshape(600, -1), y)[0].reshape(3, 5)
        hits.append(covered(found, targets, theta))
        errors.append([np.linalg.norm(np.asarray(matrix) - theta) for matrix in (found.matrix, free)])
    assert 0.9 <= np.mean(hits) <= 0.98
    ours, unconstrained = np.mean(errors, axis=0)
    assert ours <= 1.03 * unconstrained


def test_a_fidelity_is_covered_if_the_dropped_eigenvalues_are_all_positive():
    """Projectors measure the trace best, so a cut moves the dropped eigenvalues' sum into the kept one."""
    rng, index, hits = np.random.default_rng(0), np.arange(300) % 60, []
    kets = rng.normal(size=(60, 6))
    projectors = kets[:, :, None] * kets[:, None] / np.sum(kets**2, axis=1)[:, None, None]
    arms = lpa.arms.subspace(projectors)
    for _ in SEEDS:
        u = np.linalg.qr(rng.normal(size=(6, 6)))[0]
        state = u * [1, 0.05, 0.05, 0.05, 0.05, 0.05] @ u.T
        y = np.einsum("kab,ab->k", projectors[index], state) + 0.15 * rng.normal(size=300)
        low, high = lpa.fit(lpa.Samples(arms, index, y)).interval(np.outer(u[:, 0], u[:, 0])[None])
        hits.append(low[0] <= 1 <= high[0])
    assert np.mean(hits) >= 0.9


def test_repeats_of_a_few_trials_give_the_intervals_of_their_totals():
    """Their scatter is often exactly zero, which must not pass for uneven noise."""
    rng, arms, index = np.random.default_rng(0), lpa.arms.entries(8, 6), np.arange(240) % 48
    clicks = rng.binomial(3, expit(np.outer(np.linspace(-1, 2, 8), np.linspace(1, 2, 6))).ravel()[index])

    def widths(index, clicks, trials):
        samples, trials = lpa.Samples(arms, index, clicks / trials), np.full(len(index), trials)
        return np.diff(lpa.estimate(samples, "fit", family="bernoulli", trials=trials).interval, axis=0)

    assert_allclose(
        widths(index, clicks, 3), widths(np.arange(48), np.bincount(index, clicks), 15), rtol=0.01
    )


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
