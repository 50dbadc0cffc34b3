"""The choice between plain JAX and the platform's library."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import once
from hard_matrices import hard_matrices
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.linalg import kernels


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


def test_the_scale_that_an_accelerators_library_needs_is_put_back(monkeypatch, rng):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    matrix = 1e30 * rng.normal(size=(13, 13))  # No other test has this shape, so none shares these programs.
    matrix += matrix.T

    def products(matrix):
        (values, vectors), (q, r) = kernels.eigh(matrix), kernels.qr(matrix)
        svds = [u * s @ vt for u, s, vt in (kernels.svd(matrix), kernels.full_svd(matrix))]
        return [vectors * values @ vectors.T, q @ r, *svds]

    assert_allclose(once(products, matrix), [matrix] * 4, atol=1e17)


def test_one_infinite_entry_gives_singular_values_of_nan():
    assert np.isnan(once(kernels.singular_values, np.array([[1, np.inf], [2, 3]]))).all()
