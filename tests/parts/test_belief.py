"""What a `Belief` learns from pulls."""

import jax
import numpy as np
import pytest
from calls import EPS, each, once
from numpy.testing import assert_allclose
from part_cases import ARMS, MEANS, changing

import lpa_jax as lpa
from lpa_jax import parts


@pytest.mark.parametrize("pulled", [9, 3])
def test_a_belief_learns_the_norm_from_counts(pulled, recorded):
    """Counts at their means fix Θ* on the pulled arms' span, and the evidence peaks at its size there."""
    arm, rows = np.resize(np.arange(pulled), 18_000), ARMS[:pulled].reshape(pulled, 6)
    pulls = parts.Pulls(arm, np.exp(3 * MEANS[arm]), np.ones(len(arm), bool))
    belief = parts.Belief.start(ARMS, family="poisson", learn=True).add(pulls)
    belief = jax.lax.fori_loop(0, 3, lambda _, belief: belief.update(), belief)
    seen = np.linalg.pinv(rows) @ (3 * MEANS[:pulled])
    assert_allclose(belief.estimate.ravel(), seen, atol=0.1)
    imagined = 1 / np.mean(np.sum(ARMS**2, axis=(1, 2)))  # the prior counts as one more direction
    assert belief._scales.norm**2 == pytest.approx(
        6 * (seen @ seen + imagined) / (min(pulled, 6) + 1), rel=0.05
    )
    recorded(belief.estimate, belief._scales.norm)


def test_coverage_tells_pulls_that_vary_as_the_offers_do_from_pulls_that_repeat(recorded, rng):
    offered, varied = rng.normal(size=(2, 400, 2, 3))
    arms = changing(offered)

    @jax.jit
    def coverage(matrices):
        pulls = parts.Pulls(np.zeros(400, int), np.zeros(400), np.ones(400, bool), matrices)
        return parts.Belief.start(arms, noise=1, norm_bound=1).add(pulls).update().coverage

    assert coverage(varied) > 0.9 and coverage(np.tile(varied[:2], (200, 1, 1))) < 0.05
    recorded(coverage(varied))


@pytest.mark.parametrize("learn", [False, True])
def test_each_arm_is_assessed_by_the_posterior_of_a_linear_model(learn, rng, recorded):
    """A belief that learns has one more coefficient, the common level, whose prior is flat."""
    arm = rng.integers(9, size=600)
    pulls = parts.Pulls(arm, 40 * MEANS[arm] + 500 * learn + 6 * rng.normal(size=600), np.ones(600, bool))

    def assessed(pulls):
        belief = parts.Belief.start(
            ARMS, learn=learn, **({} if learn else {"noise": 6.0, "norm_bound": 30.0})
        ).add(pulls)
        return belief.assess(), jax.lax.fori_loop(0, 3, lambda _, each: each.update(), belief)._scales

    (means, errors), (_, noise, norm) = once(assessed, pulls)
    arms = np.c_[ARMS.reshape(9, 6), np.ones(9)][:, : 6 + learn]
    covariance = np.linalg.inv(
        arms[arm].T @ arms[arm] / noise**2 + np.diag(6 / norm**2 * (np.arange(6 + learn) < 6))
    )
    assert_allclose(means, arms @ covariance @ arms[arm].T @ pulls.reward / noise**2)
    assert_allclose(errors, np.sqrt(np.diag(arms @ covariance @ arms.T)))
    assert noise == pytest.approx(6, rel=0.1)
    recorded(noise, norm)


def test_the_noise_is_at_least_256_rounding_errors_of_the_rewards_or_at_first_of_their_prior_size():
    def noise(told, reward):
        belief = parts.Belief.start(
            lpa.arms.bilinear(np.array([[8.0]]), np.eye(2)), noise=told, norm_bound=5.0
        )
        return belief.add(parts.Pulls(np.arange(2), reward * np.array([-1, 0.5]), np.ones(2, bool)))._noise()

    found = each(noise, np.array([1e-3, 1e-20, 0]), np.array([300.0, 300, 0]))
    assert_allclose(found, [1e-3, 256 * EPS * 300, 256 * EPS * 5 * 8])


def test_a_belief_that_learns_starts_from_the_norm_that_gives_the_arms_means_of_unit_size():
    norm = once(lambda: parts.Belief.start(ARMS, learn=True)._scales.norm)
    assert norm**2 / 6 * np.mean(np.sum(ARMS**2, axis=(1, 2))) == pytest.approx(1)
