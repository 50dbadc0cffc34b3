"""The blocks of a design problem as one symmetric matrix. A vector stands for a diagonal matrix."""

import functools
import itertools

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.design.models.point import Blocks
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.vec import diagonal


def merged(blocks: Blocks) -> Array:
    if blocks[0].ndim == 1:
        return jnp.concatenate(blocks)
    n = sum(map(len, blocks))
    placed = (
        jnp.pad(block, (span.start, n - span.stop))
        for block, span in zip(blocks, _spans(blocks), strict=True)
    )
    return functools.reduce(jnp.add, placed)


def as_blocks(matrix: Array, like: Blocks) -> Blocks:
    return tuple(matrix[(span,) * matrix.ndim] for span in _spans(like))


def by_simplex(vector: Array, like: Blocks) -> Blocks:
    return as_blocks(vector, like)


def _spans(parts: Blocks) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise([0, *itertools.accumulate(map(len, parts))])]


def identity(like: Array) -> Array:
    return jnp.ones_like(like) if like.ndim == 1 else jnp.eye(len(like), dtype=like.dtype)


def times(*matrices: Array) -> Array:
    return functools.reduce(jnp.multiply if matrices[0].ndim == 1 else jnp.matmul, matrices)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def trace(matrix: Array) -> Array:
    return (matrix if matrix.ndim == 1 else diagonal(matrix)).sum()


def inverse_roots(*matrices: Array) -> Array:
    """For each matrix, S with `S Sᵀ = matrix⁻¹`, stacked."""
    stack = jnp.stack(matrices)
    return lax.rsqrt(stack) if stack.ndim == 2 else cholesky_inverse_root(stack)
