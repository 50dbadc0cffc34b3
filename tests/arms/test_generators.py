"""The paper's arm sets and parameters, against their definitions."""

import jax
import numpy as np
import oracles
import pytest
from calls import once
from numpy.testing import assert_allclose

import lpa_jax as lpa

KEY = jax.random.key(0)


def test_generators_draw_from_their_sets(recorded):
    assert_allclose(np.linalg.norm(lpa.arms.frobenius_sphere(KEY, 9, 2, 3), axis=(1, 2)), 1)
    radii = np.linalg.norm(lpa.arms.frobenius_ball(KEY, 4000, 2, 3), axis=(1, 2))
    assert radii.max() <= 1
    assert np.mean(radii**6) == pytest.approx(0.5, abs=0.02)
    assert_allclose(np.linalg.svd(lpa.arms.operator_ball(KEY, 9, 2, 3))[1], 1)
    assert_allclose(np.linalg.norm(lpa.arms.random_bilinear(KEY, 3, 4, 2, 3).dense(), axis=(1, 2)), 1)
    assert_allclose(np.linalg.svd(lpa.arms.random_theta(KEY, 3, 4, 2))[1], [0.5**0.5] * 2 + [0], atol=1e-12)
    expected = [[0.5, 0, 0, 0], [1, 0.25, 0, 0], [1, 0, 0.25, 0], [1, 0, 0, 0.25]]
    assert_allclose(oracles.vectors(lpa.arms.hard(2, 0.5, 0.25)), expected)
    generators = lpa.arms.frobenius_sphere, lpa.arms.frobenius_ball, lpa.arms.operator_ball
    recorded(*(draw(KEY, 9, 2, 3) for draw in generators), lpa.arms.random_theta(KEY, 3, 4, 2))


@pytest.mark.parametrize("horizon", [100, 10**8])
def test_lower_bound_instance_has_the_claimed_ranks_and_best_arms(horizon):
    arms, null, other = map(np.asarray, lpa.arms.lower_bound_instance(KEY, 60, 6, 3, horizon, c_min=0.02))
    epsilon = min((1 / (horizon * 9 * 0.02)) ** (1 / 3), 1 / (24 * 3))
    assert np.linalg.norm(arms, 2, axis=(1, 2)).max() <= 1 + 1e-12
    assert [np.linalg.matrix_rank(m) for m in (null, other, oracles.vectors(arms))] == [3, 5, 36]
    for theta, best, value in ((null, 60, 2 * epsilon), (other, 61, 4 * epsilon)):
        values = np.einsum("kab,ab->k", arms, theta)
        assert (values.argmax(), values.max()) == (best, pytest.approx(value))


def test_the_informative_arms_of_the_lower_bound_have_the_stated_entries():
    arms = once(lambda key: lpa.arms.lower_bound_instance(key, 9, 6, 2, 1000, c_min=0.002)[0][:9], KEY)
    assert_allclose(abs(arms).reshape(9, 36), np.tile(np.r_[np.full(35, 0.004**0.5), 0.5], (9, 1)))


@pytest.mark.parametrize("partitionable", [True, False])
def test_random_arms_are_jaxs_normal_numbers_at_unit_length(partitionable):
    with jax.threefry_partitionable(partitionable):
        points = np.asarray(jax.random.normal(jax.random.key(3), (50, 35), "float32"), float)
        arms = jax.vmap(lambda key: lpa.arms.frobenius_sphere(key, 50, 5, 7, "float32"))(
            jax.random.key(3)[None]
        )
    assert_allclose(arms.reshape(50, 35), points / np.linalg.norm(points, axis=1, keepdims=True), rtol=1e-6)


def test_the_hard_set_defaults_to_that_of_the_papers_lemma():
    assert_allclose(oracles.vectors(once(lambda: lpa.arms.hard(2)))[:2], [[2**-0.5, 0, 0, 0], [1, 1, 0, 0]])


@pytest.mark.parametrize("horizon", [100, 10**8])
def test_the_lower_bounds_instance_follows_the_noise_and_the_reward_bound(horizon):
    def instance(key):
        return lpa.arms.lower_bound_instance(key, 9, 6, 2, horizon, noise=0.3, reward_bound=2.5)

    arms, null, _ = once(instance, KEY)
    epsilon = min((2.5 * 0.3**2 / (horizon * 2**2 / 120)) ** (1 / 3), 2.5 / 48)
    assert_allclose(null, np.diag([epsilon, 0, 0, 0, 0, -2.5 / 2]))
    assert_allclose(np.abs(arms[:9, 0, 0]).max(), (2 / 120) ** 0.5)
