"""Balanced coordinates, against their definition."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.arms.balance import balance


@pytest.mark.parametrize("dense", [False, True])
def test_balanced_features_are_uncorrelated_and_the_arms_have_unit_mean_square(dense):
    rng = np.random.default_rng(0)
    x, z = -1e3 * rng.random((5, 2)), (rng.normal(size=(7, 3)) - 20) * [1e-3, 1, 50]
    arms = np.einsum("ia,jb->ijab", x, z).reshape(35, 2, 3)
    found = jax.jit(balance)(lpa.arms.as_arms(arms) if dense else lpa.arms.bilinear(x, z))
    balanced, rows, columns = map(np.asarray, (found.arms, found.rows.basis, found.columns.basis))
    assert found.resolved
    assert_allclose(balanced, rows.T @ arms @ columns, atol=1e-9)
    assert_allclose(np.mean(balanced @ balanced.mT, axis=0), np.eye(2) / 2, atol=1e-6)
    assert_allclose(np.mean(balanced.mT @ balanced, axis=0), np.eye(3) / 3, atol=1e-6)
    assert found.log_volume == pytest.approx(np.linalg.slogdet(np.kron(columns, rows))[1])
