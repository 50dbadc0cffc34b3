"""The plain batched decompositions against NumPy in float64, and the choice between them and the library."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax._fusion import materialised
from lpa_jax.linalg import columnwise, jacobi, kernels
from lpa_jax.linalg.grouping import one_by_one


def hard_matrices(m, n, dtype, seed=0):
    """Each kind of spectrum and structure, at scales from 1e-12 to 1e12."""
    rng, k = np.random.default_rng(seed), min(m, n)
    spectra = [
        np.ones(k),
        np.arange(k) < 1,
        np.arange(k) < k - 1,
        np.logspace(0, -12, k),
        1 + 1e-6 * np.arange(k),
    ]
    kinds = [rng.normal(size=(m, n)) for _ in range(4)]
    for spectrum in spectra:
        u, _, vt = np.linalg.svd(rng.normal(size=(m, n)), full_matrices=False)
        kinds.append((u * spectrum) @ vt)
    kinds += [np.zeros((m, n)), np.ones((m, n)), np.eye(m, n), np.eye(m, n)[::-1] * np.logspace(0, -20, n)]
    kinds += [
        kinds[0] * (np.arange(m) > 0)[:, None],
        kinds[1] * (np.arange(n) > 0),
        kinds[2] * np.logspace(-9, 0, n),
    ]
    return np.concatenate([np.array(kinds) * scale for scale in (1e-12, 1e-5, 1, 1e6, 1e12)]).astype(dtype)


def assert_near(found, wanted, sizes, roundings):
    """Within so many rounding errors of each matrix's own size."""
    errors = np.abs(np.asarray(found, float) - wanted).reshape(len(wanted), -1).max(axis=1)
    assert np.all(errors <= roundings * np.finfo(found.dtype).eps * sizes)


def assert_orthonormal(columns, roundings):
    columns = np.asarray(columns)
    assert_near(columns.mT @ columns, np.eye(columns.shape[2]) + np.zeros((len(columns), 1, 1)), 1, roundings)


@pytest.mark.parametrize(
    ("m", "n", "dtype", "full"),
    [(3, 4, "f4", False), (6, 5, "f4", True), (4, 1, "f4", True), (2, 7, "f8", False), (40, 34, "f4", False)],
)
def test_svd(m, n, dtype, full):
    matrices, k, roundings = hard_matrices(m, n, dtype), min(m, n), 8 + 2 * max(m, n)
    wanted = np.linalg.svd(matrices.astype(float), compute_uv=False)
    u, s, vt = map(np.asarray, jax.jit(functools.partial(jacobi.svd, full=full))(matrices))
    assert (u.shape[1:], vt.shape[1:]) == (((m, m), (n, n)) if full else ((m, k), (k, n)))
    assert_near(s, wanted, wanted[:, 0], roundings)
    assert_near((u[..., :k] * s[:, None]) @ vt[:, :k], matrices, wanted[:, 0], roundings)
    assert_orthonormal(u, roundings)
    assert_orthonormal(vt.mT, roundings)
    assert np.all(np.diff(s) <= 0)


def test_the_cheaper_forms_of_the_svd():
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
def test_eigh(n, dtype):
    square = hard_matrices(n, n, float)
    grams = square @ square.mT / np.maximum(np.abs(square).max(axis=(1, 2), keepdims=True), 1e-300)
    matrices = np.concatenate([square + square.mT, grams, -grams]).astype(dtype)
    wanted = np.linalg.eigvalsh(matrices.astype(float))
    values, vectors = map(np.asarray, jax.jit(jacobi.eigh)(matrices))
    sizes, roundings = np.abs(wanted).max(axis=1), 16 + 2 * n
    assert_near(values, wanted, sizes, roundings)
    assert_near((vectors * values[:, None]) @ vectors.mT, matrices, sizes, roundings)
    assert_orthonormal(vectors, roundings)


@pytest.mark.parametrize(("m", "n"), [(5, 3), (2, 4), (150, 3)])
def test_qr(m, n):
    matrices = hard_matrices(m, n, "f4")
    q, r = map(np.asarray, jax.jit(columnwise.qr)(matrices))
    assert_near(q @ r, matrices, np.linalg.norm(matrices.astype(float), axis=(1, 2)), 32)
    assert_orthonormal(q, 32)
    assert_array_equal(r, np.triu(r))
    assert_allclose(q[:4], np.linalg.qr(matrices[:4].astype(float))[0], atol=1e-5)


def test_cholesky_and_its_solves_in_any_units():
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


def library_calls(function, shape, platform):
    exported = jax.export.export(jax.jit(function), platforms=[platform])(jax.ShapeDtypeStruct(shape, "f4"))
    return re.findall(r"custom_call @(\w+)", exported.mlir_module())


@pytest.mark.parametrize(
    ("name", "platform", "shape", "plain"),
    [
        ("svd", "cpu", (20, 20, 3, 4), True),
        ("svd", "cpu", (2, 20, 3, 4), False),
        ("svd", "cpu", (20, 20, 12, 12), False),
        ("eigh", "cpu", (20, 20, 5, 5), True),
        ("cholesky_inverse_root", "cpu", (40, 40, 9, 9), True),
        ("svd", "cuda", (8, 8, 32, 32), False),
        ("svd", "cuda", (8, 8, 33, 5), True),
        ("qr", "cuda", (8, 8, 200, 3), True),
        ("svd", "tpu", (1, 1, 3, 4), True),
        ("eigh", "tpu", (1, 1, 200, 200), False),
    ],
)
def test_the_route_follows_the_platform_the_size_and_the_batch_from_vmap(name, platform, shape, plain):
    assert bool(library_calls(jax.vmap(getattr(kernels, name)), shape, platform)) != plain


def test_a_library_on_an_accelerator_gets_scaled_matrices(monkeypatch):
    """The stand-in squares its input, as a TPU's routines do."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    monkeypatch.setattr(jnp.linalg, "svd", lambda x, **_: jnp.sqrt(jnp.sum(x**2, axis=0)))
    monkeypatch.setattr(jnp.linalg, "eigvalsh", lambda x: jnp.sqrt(jnp.sum(x**2, axis=0)))
    matrices = (np.logspace(-30, 30, 7)[:, None, None] * np.diag([3.0, 3.0])).astype("f4")
    for function in (kernels.singular_values, kernels.eigvalsh):
        assert_allclose(function(matrices), matrices.sum(axis=1), rtol=1e-6)


def test_catoni_and_its_gradient_are_the_same_on_both_routes():
    matrices = np.tile(hard_matrices(3, 2, float)[32:48], (17, 1, 1))  # 272, which is no whole group
    u, s, vt = np.linalg.svd(matrices, full_matrices=False)
    assert_allclose(jax.vmap(lpa.catoni)(matrices), (u * np.log1p(s + s**2 / 2)[:, None]) @ vt, atol=1e-13)
    probe, step = np.arange(6.0).reshape(3, 2), np.random.default_rng(0).normal(size=(3, 2))
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(lpa.catoni(x) * probe)))(matrices)
    differences = (lpa.catoni(matrices[:16] + 1e-6 * step) - lpa.catoni(matrices[:16] - 1e-6 * step)) / 2e-6
    assert_allclose(np.sum(gradient[-16:] * step, (1, 2)), np.sum(differences * probe, (1, 2)), atol=1e-4)


def test_lanes_in_groups_equal_plain_vmap_whatever_they_share():
    a, b, c = np.arange(5.0), np.arange(3.0) + 10, np.array([1.0, 2.0])

    def nested(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, None, None)), (None, 0, None)))(a, b, c)

    def function(x, y, z):
        return x * y + z

    assert_array_equal(nested(functools.partial(one_by_one, function, lanes=4)), nested(function))


def test_the_fence_keeps_two_stages_apart_on_a_cpu_only():
    def function(x):
        return x * materialised(x[0] * x[1] + 1)

    x = np.arange(8.0).reshape(2, 4)
    assert jax.jit(function).lower(x).compile().as_text().count(" fusion(") == 2
    assert "inlineable" not in jax.export.export(jax.jit(function), platforms=["cuda"])(x).mlir_module()
    assert_array_equal(jax.grad(lambda x: materialised(x**2).sum())(x), 2 * x)
