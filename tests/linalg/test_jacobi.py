"""The SVD and `eigh` by Jacobi rotations, against NumPy in float64."""

import functools

import jax
import numpy as np
import pytest
from hard_matrices import assert_near, assert_orthonormal, hard_matrices
from numpy.testing import assert_array_equal

from lpa_jax.linalg import jacobi


@pytest.mark.parametrize(
    ("m", "n", "dtype", "full"),
    [(3, 4, "f4", False), (6, 5, "f4", True), (4, 1, "f4", True), (2, 7, "f8", False), (40, 34, "f4", False)],
)
def test_the_svd_is_accurate_on_hard_matrices(m, n, dtype, full):
    matrices, k, roundings = hard_matrices(m, n, dtype), min(m, n), 8 + 2 * max(m, n)
    wanted = np.linalg.svd(matrices.astype(float), compute_uv=False)
    u, s, vt = map(np.asarray, jax.jit(functools.partial(jacobi.svd, full=full))(matrices))
    assert (u.shape[1:], vt.shape[1:]) == (((m, m), (n, n)) if full else ((m, k), (k, n)))
    assert_near(s, wanted, wanted[:, 0], roundings)
    assert_near((u[..., :k] * s[:, None]) @ vt[:, :k], matrices, wanted[:, 0], roundings)
    assert_orthonormal(u, roundings)
    assert_orthonormal(vt.mT, roundings)
    assert np.all(np.diff(s) <= 0)


def test_the_cheaper_forms_of_the_svd_are_as_accurate():
    matrices = hard_matrices(4, 6, "f4")
    wanted = np.linalg.svd(matrices.astype(float), compute_uv=False)
    u, s, vt = map(np.asarray, jax.jit(jacobi.partial_svd)(matrices))
    assert_near((u * s[:, None]) @ vt, matrices, wanted[:, 0], 16)
    for values in (s, jax.jit(jacobi.singular_values)(matrices)):
        assert_near(values, wanted, wanted[:, 0], 16)


def test_a_matrix_does_not_depend_on_its_batch_even_on_neighbours_that_are_not_finite():
    matrices, svd = hard_matrices(3, 4, "f4"), jax.jit(jacobi.svd)
    others = np.zeros_like(matrices)
    others[0], others[1, 0, 0], others[2, 1, 1] = matrices[0], np.nan, -np.inf
    for alone, together in zip(svd(others), svd(matrices), strict=True):
        assert_array_equal(alone[0], together[0])
    assert np.isnan(svd(others)[1]).all(axis=1).nonzero()[0].tolist() == [1, 2]


def test_rotations_that_have_not_converged_give_nan(monkeypatch):
    monkeypatch.setattr(jacobi, "_MAX_SWEEPS", 1)
    values = jax.jit(lambda x: jacobi.singular_values(x))(np.array([np.eye(3), np.arange(9.0).reshape(3, 3)]))
    assert np.isnan(values).tolist() == [[False] * 3, [True] * 3]


@pytest.mark.parametrize(("n", "dtype"), [(1, "f4"), (5, "f4"), (6, "f8"), (20, "f4")])
def test_eigh_is_accurate_on_hard_matrices(n, dtype):
    square = hard_matrices(n, n, float)
    grams = square @ square.mT / np.maximum(np.abs(square).max(axis=(1, 2), keepdims=True), 1e-300)
    matrices = np.concatenate([square + square.mT, grams, -grams]).astype(dtype)
    wanted = np.linalg.eigvalsh(matrices.astype(float))
    values, vectors = map(np.asarray, jax.jit(jacobi.eigh)(matrices))
    sizes, roundings = np.abs(wanted).max(axis=1), 16 + 2 * n
    assert_near(values, wanted, sizes, roundings)
    assert_near((vectors * values[:, None]) @ vectors.mT, matrices, sizes, roundings)
    assert_orthonormal(vectors, roundings)
