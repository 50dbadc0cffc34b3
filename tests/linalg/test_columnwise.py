"""QR and Cholesky by columns, against NumPy in float64."""

import jax
import numpy as np
import pytest
from hard_matrices import assert_near, assert_orthonormal, hard_matrices
from numpy.testing import assert_allclose, assert_array_equal

from lpa_jax.linalg import columnwise


@pytest.mark.parametrize(("m", "n"), [(5, 3), (2, 4), (150, 3)])
def test_qr_is_accurate_on_hard_matrices(m, n):
    matrices = hard_matrices(m, n, "f4")
    q, r = map(np.asarray, jax.jit(columnwise.qr)(matrices))
    assert_near(q @ r, matrices, np.linalg.norm(matrices.astype(float), axis=(1, 2)), 32)
    assert_orthonormal(q, 32)
    assert_array_equal(r, np.triu(r))
    assert_allclose(q[:4], np.linalg.qr(matrices[:4].astype(float))[0], atol=1e-5)


def test_cholesky_and_its_solves_are_accurate_in_any_units():
    rng = np.random.default_rng(0)
    factors = (
        rng.normal(size=(5, 4, 9)) * np.logspace(-2, 2, 4)[:, None] * np.logspace(-6, 6, 5)[:, None, None]
    )
    matrices, right = factors @ factors.mT, rng.normal(size=(5, 4, 2))
    lower, narrow = np.linalg.cholesky(matrices), matrices.astype("f4")
    assert_allclose(jax.jit(columnwise.cholesky)(narrow), lower, rtol=2e-4)
    assert_allclose(jax.jit(columnwise.inverse_root)(narrow), np.triu(np.linalg.inv(lower).mT), rtol=2e-4)
    solved = jax.jit(columnwise.solve_definite)(narrow, right.astype("f4"))
    assert_allclose(solved, np.linalg.solve(matrices, right), rtol=2e-4)
    narrow[1, 0, 0], narrow[3] = -1, np.diag([1, 1, 1, 0])
    assert np.isnan(jax.jit(columnwise.inverse_root)(narrow)).all(axis=(1, 2)).tolist() == [0, 1, 0, 1, 0]
