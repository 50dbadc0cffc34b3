"""Balanced coordinates, against their definition."""

import jax
import numpy as np
import oracles
import pytest
from calls import EPS, each, once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.arms.balance import balance
from lpa_jax.arms.sets import BilinearArms, DenseArms


@pytest.mark.parametrize("dense", [False, True])
def test_balanced_features_are_uncorrelated_and_the_arms_have_unit_mean_square(dense):
    rng = np.random.default_rng(0)
    x, z = -1e3 * rng.random((5, 2)), (rng.normal(size=(7, 3)) - 20) * [1e-3, 1, 50]
    arms = oracles.outer_products(x, z)
    found = jax.jit(balance)(lpa.arms.as_arms(arms) if dense else lpa.arms.bilinear(x, z))
    balanced, rows, columns = map(np.asarray, (found.arms, found.rows.basis, found.columns.basis))
    assert found.resolved
    assert_allclose(balanced, rows.T @ arms @ columns, atol=1e-9)
    assert_allclose(np.mean(balanced @ balanced.mT, axis=0), np.eye(2) / 2, atol=1e-6)
    assert_allclose(np.mean(balanced.mT @ balanced, axis=0), np.eye(3) / 3, atol=1e-6)
    assert_allclose(found.rows.inverse @ rows, np.eye(2), atol=1e-9)
    assert_allclose(found.columns.inverse @ columns, np.eye(3), atol=1e-9)
    assert found.log_volume == pytest.approx(np.linalg.slogdet(np.kron(columns, rows))[1])


def test_arms_that_are_no_product_are_balanced_on_both_sides_at_once(rng):
    arms = rng.normal(size=(9, 2, 3)) * 10 ** rng.uniform(-0.7, 0.7, (9, 2, 3)) * [1e-3, 1, 50]
    balanced = once(lambda arms: balance(DenseArms(arms.mT)).arms.dense(), arms)
    assert_allclose(np.mean(balanced @ balanced.mT, axis=0), np.eye(2) / 2, atol=1e-4)
    assert_allclose(np.mean(balanced.mT @ balanced, axis=0), np.eye(3) / 3, atol=1e-9)


@pytest.mark.parametrize("dense", [False, True])
def test_padding_the_two_sides_to_one_shape_changes_nothing(dense, rng, monkeypatch):
    x, z = rng.normal(size=(7, 2)) + 3, rng.normal(size=(5, 3)) @ [[1, 0, 2], [0, 9, 0], [0, 0, 0]]
    matrices = oracles.outer_products(x, z) * rng.uniform(1, 2, (35, 2, 1))
    arms = DenseArms(matrices.mT) if dense else BilinearArms(x, z)

    def balanced(most_work):
        monkeypatch.setattr("lpa_jax.arms.sides._MAX_PADDED_WORK", most_work)
        return jax.tree.leaves(once(lambda arms: balance.__wrapped__(arms), arms))

    for padded, plain in zip(balanced(100), balanced(0), strict=True):
        assert_allclose(padded, plain, rtol=1e-9, atol=1e-12)


def balanced_rows(features):
    found = each(lambda x: balance(BilinearArms(x, np.ones((1, 1)))), np.array(features))
    return found.rows, found.resolved


def test_a_direction_is_dropped_below_four_rounding_errors_and_is_unresolved_below_fifty():
    errors = np.array([2, 6, 44, 56])
    rows, resolved = balanced_rows([-1536 * (1 + 2 * EPS * n * np.outer([1, -1], [0, 1])) for n in errors])
    assert rows.present.sum(axis=1).tolist() == [1, 2, 2, 2]
    assert resolved.tolist() == [True, False, False, True]
    assert_allclose(rows.resolution[1:], errors[1:], rtol=0.1)


def test_the_largest_feature_stays_unmixed_and_an_absent_one_keeps_a_scale(rng):
    small, large = 1.9e-3 * np.sign(rng.normal(size=8)), 1.1e3 * rng.random(8)
    rows, _ = balanced_rows([np.c_[small, large, last] for last in (0 * small, small / 5)])
    size = np.sqrt(3 * np.mean(large**2))
    assert rows.present.tolist() == [[True, True, False]] * 2
    assert_allclose(rows.basis[:, :, 1], [[0, 1 / size, 0]] * 2)
    assert_allclose(rows.basis[:, 2, 2], [1 / size, 5 / (1.9e-3 * 3**0.5)])
    assert_allclose(rows.log_volume, np.linalg.slogdet(rows.basis)[1])
