"""Every kind of arm set, against its dense matrices."""

import jax
import numpy as np
import oracles
import pytest
from calls import EPS, once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.arms.sets import BilinearArms, DenseArms, same_arms

RNG = np.random.default_rng(0)
X, Z, THETA = RNG.normal(size=(4, 2)), RNG.normal(size=(5, 3)), RNG.normal(size=(2, 3))
PAIRS = oracles.outer_products(X, Z)


every_kind = pytest.mark.parametrize(
    ("arms", "dense"),
    [(PAIRS, PAIRS), (lpa.arms.bilinear(X, Z), PAIRS), (lpa.arms.entries(2, 3), np.eye(6).reshape(6, 2, 3))],
)


@every_kind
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


@every_kind
@pytest.mark.parametrize("side", [0, 1])
def test_every_kind_of_arm_set_has_the_rows_and_columns_of_its_matrices(arms, dense, side, rng):
    arms, weights = lpa.arms.as_arms(arms), np.linspace(1, 2, len(dense))
    lines = dense.mT if side else dense
    moment = np.asarray(arms._side_moments(weights)[side])
    expected = sum(w * a @ a.T for w, a in zip(weights, lines, strict=True))
    assert_allclose(moment if moment.ndim == 2 else np.diag(moment), expected)

    maps, matrices = rng.normal(size=(*lines.shape[1:], 4)), rng.normal(size=(lines.shape[1], 4, 4))
    expected = [sum(a[i] @ maps[i] @ matrices[i] @ (a[i] @ maps[i]) for i in range(len(a))) for a in lines]
    assert_allclose(arms._line_quadratic(side, maps, matrices), expected)


def test_the_values_of_arms_with_many_features_are_the_plain_products(rng):
    x, z, theta = rng.normal(size=(3, 2)), rng.normal(size=(4, 13)), rng.normal(size=(2, 13))
    assert_allclose(once(BilinearArms.values, lpa.arms.bilinear(x, z), theta), (x @ theta @ z.T).ravel())


@pytest.mark.parametrize(("errors", "same"), [(8, True), (200, False)])
def test_sets_are_the_same_if_even_their_smallest_feature_differs_only_by_rounding(errors, same):
    vectors = np.array([[[1e-9, 1e6]], [[-2e-9, -3e6]], [[0, 0]]])
    changed = vectors.copy()
    changed[0, 0, 0] *= 1 + errors * EPS
    assert same_arms(DenseArms(vectors), DenseArms(changed)) == same


def test_sets_in_different_dtypes_are_compared_in_the_coarser_one():
    assert same_arms(DenseArms(PAIRS), DenseArms(PAIRS.astype("float32")))


def test_a_table_is_refused_if_its_cells_cannot_be_numbered():
    assert len(lpa.arms.entries(2**16, 2**15 - 1)) < 2**31
    with pytest.raises(ValueError, match="32 bits"):
        lpa.arms.entries(2**16, 2**15)


@pytest.mark.parametrize("d2", [3, 13], ids=["by sums", "by products"])
def test_a_rounds_values_are_the_bilinear_form(d2, rng):
    x, z, theta = rng.normal(size=(4, 2)), rng.normal(size=(5, d2)), rng.normal(size=(2, d2))
    values = jax.jit(lpa.arms.bilinear(x, z)._values_in_a_round)(theta)
    assert_allclose(values, (x @ theta @ z.T).ravel())
