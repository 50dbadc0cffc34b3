"""The matrix decompositions, batched so that they cannot deadlock on a CPU.

jaxlib's LAPACK kernels hand a large batch to the thread pool that they are running on, and then wait for it.
When every thread of the pool does so, as with one device for each core, none is left to do the work. Small
batches run in place, so on a CPU these functions cut theirs up. Accelerators get the whole batch.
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
from lpa_jax.linalg.grouping import in_groups

IN_PLACE = 200_000
"""jaxlib's estimate of the operations in a batch, from which on it uses the pool."""


def _kernel(cost: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Extend a function of matrices to any batch. `cost·long²·short` must bound jaxlib's estimate for it."""

    def extend(function: Callable[..., Any]) -> Callable[..., Any]:
        @jax.jit
        @precise
        @functools.wraps(function)
        def batched(*matrices: Array) -> Any:
            lead, (short, long) = matrices[0].shape[:-2], sorted(matrices[0].shape[-2:])
            flat = [m.reshape(math.prod(lead), *m.shape[-2:]) for m in matrices]
            found = in_groups(function, max(1, (IN_PLACE - 1) // (cost * long * long * short)), *flat)
            return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), found)

        return batched

    return extend


def _decomposed(matrix: Array, full: bool) -> tuple[Array, Array, Array]:
    finite = jnp.isfinite(matrix).all()  # LAPACK may never return on an infinity
    u, s, vt = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=full)
    return u, jnp.where(finite, s, jnp.nan), vt


@_kernel(32)
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD `U, s, Vᵀ`, with NaN in s for a matrix that is not finite."""
    # The batched GPU kernel serves only full decompositions of matrices up to 32×32.
    u, s, vt = _decomposed(matrix, max(matrix.shape) <= 32)
    return u[:, : len(s)], s, vt[: len(s)]


@_kernel(32)
def full_svd(matrix: Array) -> tuple[Array, Array, Array]:
    return _decomposed(matrix, True)


@_kernel(16)
def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_kernel(16)
def eigvalsh(matrix: Array) -> Array:
    return jnp.linalg.eigvalsh(matrix)


@_kernel(2)
def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN if that is not positive definite."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)  # LAPACK stores by columns


def solve_factored(factor: Array, vector: Array) -> Array:
    """`(factor factorᵀ)⁻¹ vector`. JAX can transpose it."""
    return cho_solve((factor, True), vector)


@_kernel(4)
def qr(matrix: Array) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(matrix)
    return q, r


@_kernel(2)
def solve_definite(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right`, for a `right` no wider than `matrix`."""
    return cho_solve((jnp.linalg.cholesky(matrix), True), right)


@_kernel(4)
def invert_small(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@_kernel(2)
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
