"""Ridge regression, against NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
import statements
from calls import each, once
from numpy.testing import assert_allclose, assert_array_equal
from part_cases import ARMS, changing

import lpa_jax as lpa
from lpa_jax import parts


def test_a_ridge_that_was_not_updated_keeps_its_last_estimate():
    pulls = parts.Pulls(np.arange(300) % len(ARMS), np.linspace(1, 2, 300), np.ones(300, bool))
    solved = parts.Ridge.start(ARMS, 1.0).add(pulls).solve()
    rows = np.asarray(lpa.arms.as_arms(ARMS).dense())[pulls.arm].reshape(300, -1)
    expected = statements.ridge(rows, pulls.reward, np.ones(6))[0]
    later = solved.add(pulls.replace(reward=-pulls.reward)).add(pulls).add(pulls)
    assert_allclose([solved.estimate.ravel(), later.estimate.ravel()], [expected, expected], atol=1e-9)


@pytest.mark.parametrize("is_changing", [False, True])
def test_before_any_pull_a_width_is_the_arms_norm_over_the_root_of_the_ridge(is_changing, rng):
    arms = (rng.normal(size=(24, 2, 3)) + 5) * [1e-3, 1, 50]

    def started(ridge):
        found = parts.Ridge.start(changing(arms) if is_changing else arms, ridge)
        return *found.predict(lpa.Offer(lpa.arms.as_arms(arms))), found.information

    for ridge in 4.0, np.full(6, 4.0):
        means, widths, information = once(started, ridge)
        assert_allclose(widths, np.linalg.norm(arms, axis=(1, 2)) / 2)
        assert_allclose([*means, information], 0, atol=1e-9)


@pytest.mark.parametrize("offset", [0.0, 3.0])
def test_updates_on_fixed_arms_are_trusted_until_their_rounding_errors_could_reach_the_limit(
    offset, coarse_eps, rng
):
    arms = rng.normal(size=(9, 2, 3)) + offset

    def started(ridge):
        found = parts.Ridge.start(arms, ridge)
        return found.trusted, found._tally.arms.flat, found._inverse[:, :6]

    trusted, vectors, inverses = each(started, np.array([1e-3, 20, 400, 1e9]))
    widths = np.einsum("nkp,npq,nkq->nk", vectors, inverses, vectors)
    largest = np.maximum(widths, np.einsum("nkp,npp->nk", vectors**2, inverses)).max(axis=1)
    assert_array_equal(trusted, np.clip(2e-3 / (coarse_eps * largest), 1, 4096).astype(int))
    assert 1 == trusted[0] < trusted[1] < trusted[2] <= trusted[3] == 4096


def test_on_changing_arms_the_errors_grow_only_with_the_root_of_the_widths(coarse_eps, rng):
    arms, ridges = rng.normal(size=(36, 2, 3)), np.array([0.1, 3, 1e3])
    trusted = each(lambda ridge: parts.Ridge.start(changing(arms), ridge).trusted, ridges)
    widest = np.sum(arms[::3] ** 2, axis=(1, 2)).max() / ridges
    assert_allclose(trusted, 2e-3 / (coarse_eps * np.sqrt(np.maximum(widest, 1))), atol=1)


def test_an_optimistic_phase_solves_afresh_at_doubling_intervals_and_reports_errors_in_units_of_the_noise():
    ridge = SimpleNamespace(trusted=1000, predict=lambda: (1.0, 3.0))
    phase = parts.Optimism(ridge, noise=0.5, delta=0.1, offset=1.0)
    assert once(phase.epoch, np.array([10, 600, 5000])).tolist() == [256, 600, 1000]
    assert phase.assess() == (1, 1.5)
