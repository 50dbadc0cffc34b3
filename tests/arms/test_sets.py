"""Every kind of arm set, against its dense matrices."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.arms.sets import values_in_a_round

RNG = np.random.default_rng(0)
X, Z, THETA = RNG.normal(size=(4, 2)), RNG.normal(size=(5, 3)), RNG.normal(size=(2, 3))
PAIRS = np.array([np.outer(x, z) for x in X for z in Z])


def test_the_values_in_a_round_are_the_plain_products():
    rng = np.random.default_rng(0)
    x, z, theta = rng.normal(size=(5, 2)), rng.normal(size=(6, 3)), rng.normal(size=(2, 3))
    np.testing.assert_allclose(values_in_a_round(lpa.arms.bilinear(x, z), theta), (x @ theta @ z.T).ravel())


@pytest.mark.parametrize(
    ("arms", "dense"),
    [(PAIRS, PAIRS), (lpa.arms.bilinear(X, Z), PAIRS), (lpa.arms.entries(2, 3), np.eye(6).reshape(6, 2, 3))],
)
def test_every_kind_of_arm_set_acts_as_its_matrices(arms, dense):
    arms, weights = lpa.arms.as_arms(arms), np.linspace(1, 2, len(dense))
    assert_allclose(arms.dense(), dense)
    assert_allclose(arms.values(THETA), np.einsum("kab,ab->k", dense, THETA))
    assert_allclose(arms.combine(weights), np.einsum("k,kab->ab", weights, dense))
    assert_allclose(lpa.covariance(arms, weights), oracles.covariance(dense, weights))
    assert_allclose(lpa.hardness(arms, weights), oracles.criterion(dense, weights, "B"))
    q, vectors = oracles.covariance(dense, weights), oracles.vectors(dense)
    assert_allclose(arms.gram(weights), q)
    assert_allclose(arms.quadratic(q), np.einsum("kp,pq,kq->k", vectors, q, vectors))
    assert_allclose(arms.transform(X[:2], Z[:3]).dense(), X[:2].T @ dense @ Z[:3])
    samples = lpa.Samples(arms, [1, 4, 1], [0.5, 2.0, 0.25], weights)
    assert_allclose(samples.tally(), [np.bincount([1, 4, 1], w, len(dense)) for w in (None, [0.5, 2, 0.25])])
    for inverse, total in (
        (lpa.inverse_covariance(arms, weights), 1),
        (samples.inverse_covariance(), weights.sum()),
    ):
        assert_allclose(oracles.vectors(inverse.solve(dense)), vectors @ np.linalg.inv(q) * total, atol=1e-12)
        with pytest.raises(ValueError, match="matrices has shape"):
            inverse.solve(THETA.T)
