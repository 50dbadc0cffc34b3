"""The matrix decompositions, for any batch. `routes` says which code computes each.

The functions here call the platform's library, and define the derivatives for both routes. Singular vectors
and eigenvectors may differ between the routes in their signs, and within a repeated value.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from lpa_jax._jax import precise
from lpa_jax.linalg import columnwise, jacobi
from lpa_jax.linalg.grouping import routed
from lpa_jax.linalg.routes import Decomposition
from lpa_jax.linalg.scaling import unit_of

_ANY_SIZE = 2**31
_svd_by = functools.partial(Decomposition, cost=32, max_side=8, min_batch=256, gpu_max_batched_side=32)
_eigh_by = functools.partial(
    Decomposition, cost=16, max_side=10, min_batch=256, gpu_max_batched_side=_ANY_SIZE
)
_cholesky_by = functools.partial(
    Decomposition, cost=2, max_side=10, min_batch=1024, gpu_max_batched_side=_ANY_SIZE
)
_qr_by = functools.partial(Decomposition, cost=4, max_side=12, min_batch=1024, gpu_max_batched_side=128)


def _kernel(route: Decomposition) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Extend a function of single matrices to any batch."""

    def extend(function: Callable[..., Any]) -> Callable[..., Any]:
        @jax.jit
        @precise
        @functools.wraps(function)
        def batched(*matrices: Array) -> Any:
            lead = matrices[0].shape[:-2]
            found = routed(function, route, *(m.reshape(math.prod(lead), *m.shape[-2:]) for m in matrices))
            return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), found)

        return batched

    return extend


def _unit(matrix: Array, axis: int | None = None) -> Array:
    """The scale to divide a matrix by.

    A TPU's routines can overflow by squaring entries; LAPACK scales them itself.
    """
    ones = jnp.ones(() if axis is None else matrix.shape[1 - axis], matrix.dtype)
    return lax.platform_dependent(cpu=lambda: ones, default=lambda: unit_of(matrix, axis))


def _finite_and_scaled(matrix: Array) -> tuple[Array, Array]:
    """LAPACK's SVD may never return on an infinity, so such a matrix becomes zero, and its unit NaN."""
    finite, unit = jnp.isfinite(matrix).all(), _unit(matrix)
    return jnp.where(finite, matrix / unit, 0), jnp.where(finite, unit, jnp.nan)


def _library_svd(matrix: Array, full: bool = False) -> tuple[Array, Array, Array]:
    scaled, unit = _finite_and_scaled(matrix)
    # The batched GPU kernel serves only full decompositions.
    u, s, vt = jnp.linalg.svd(scaled, full_matrices=full or max(matrix.shape) <= 32)
    return (u, s * unit, vt) if full else (u[:, : len(s)], s * unit, vt[: len(s)])


@_kernel(_svd_by(jacobi.svd))
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD `U, s, Vᵀ`, with NaN in s for a matrix that is not finite."""
    return _library_svd(matrix)


@_kernel(_svd_by(functools.partial(jacobi.svd, full=True)))
def full_svd(matrix: Array) -> tuple[Array, Array, Array]:
    return _library_svd(matrix, full=True)


@_kernel(_svd_by(jacobi.partial_svd))
def partial_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """A cheaper `svd`, for a caller that has no use for the vectors of values within rounding of zero."""
    return _library_svd(matrix)


@_kernel(_svd_by(jacobi.singular_values))
def singular_values(matrix: Array) -> Array:
    scaled, unit = _finite_and_scaled(matrix)
    return jnp.linalg.svd(scaled, compute_uv=False) * unit


@_kernel(_eigh_by(jacobi.eigh))
def eigh(matrix: Array) -> tuple[Array, Array]:
    unit = _unit(matrix)
    values, vectors = jnp.linalg.eigh(matrix / unit)
    return values * unit, vectors


@_kernel(_eigh_by(lambda matrices: jacobi.eigh(matrices)[0]))
def eigvalsh(matrix: Array) -> Array:
    unit = _unit(matrix)
    return jnp.linalg.eigvalsh(matrix / unit) * unit


@_kernel(_cholesky_by(columnwise.cholesky))
def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN if that is not positive definite."""
    # LAPACK stores by columns, so the transpose saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def solve_factored(factor: Array, vector: Array) -> Array:
    """`(factor factorᵀ)⁻¹ vector`. JAX can differentiate it in reverse mode."""
    return cho_solve((factor, True), vector)


@_kernel(_qr_by(columnwise.qr))
def qr(matrix: Array) -> tuple[Array, Array]:
    units = _unit(matrix, axis=0)
    q, r = jnp.linalg.qr(matrix / units)
    return q, r * units


@_kernel(_cholesky_by(columnwise.solve_definite))
def solve_definite(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right`, for a `right` no wider than `matrix`."""
    return cho_solve((jnp.linalg.cholesky(matrix), True), right)


@_kernel(Decomposition(None, cost=4))
def invert_small(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@_kernel(_cholesky_by(columnwise.inverse_root))
def _inverse_root(matrix: Array) -> Array:
    return solve_triangular(
        jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True
    ).T


@jax.custom_jvp
def cholesky_inverse_root(matrix: Array) -> Array:
    """An upper triangular S with `S Sᵀ = matrix⁻¹`; NaN if `matrix` is not positive definite."""
    return _inverse_root(matrix)


@cholesky_inverse_root.defjvp
@precise
def _cholesky_inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = cholesky_inverse_root(*primals)
    change = root.mT @ tangents[0] @ root
    upper = jnp.triu(jnp.ones(root.shape[-2:], root.dtype)) - jnp.eye(root.shape[-1], dtype=root.dtype) / 2
    return root, -root @ ((change + change.mT) / 2 * upper)
