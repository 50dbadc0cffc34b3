"""An orthonormal basis of the span of some arms, whose shape does not depend on the span's dimension.

Gram-Schmidt with pivoting picks the entries that determine all the others. Each entry is judged against its
own rounding error, so the units of the features do not matter, and the basis mixes only entries that the arms
tie together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled, precise
from lpa_jax.arms.sets import DenseArms
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.scaling import unit_of

_REDUNDANT_BELOW = 8
"""An entry that the earlier ones explain to within this many rounding errors adds no dimension."""


@compiled(fast_compile=True)
def basis_of_span(arms: DenseArms) -> Array:
    """An orthonormal basis of the span, shape (p, min(K, p)), padded with columns of zeros."""
    vectors = arms.flat / unit_of(arms.flat, axis=1)[:, None]
    pivots, relation = _pivot_entries(lax.stop_gradient(vectors), arms.vectors.shape[1:])
    relation = _with_span_derivative(vectors, pivots, relation)
    basis = relation @ cholesky_inverse_root(relation.T @ relation + jnp.diag(pivots < 0))
    return jnp.where(jnp.isfinite(vectors).all(), basis, jnp.nan)


class _Elimination(NamedTuple):
    residual: Array
    """Each entry's column over the arms, after the pivots so far have been projected out."""
    combination: Array
    """The matrix C such that `residual = scaled arms @ C`."""
    remaining: Array
    pivots: Array
    found: Array


def _pivot_entries(vectors: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The pivots, padded with −1, and L such that every arm is `L @ arm[pivots]`."""
    (k, p), eps = vectors.shape, jnp.finfo(vectors.dtype).eps
    sizes = _natural_sizes(vectors, shape)
    units = unit_of(sizes[None], axis=0)

    def unexplained(residual: Array, combination: Array) -> Array:
        return jnp.linalg.norm(residual, axis=0) > _REDUNDANT_BELOW * eps * (sizes / units) @ jnp.abs(
            combination
        )

    def eliminate(state: _Elimination) -> _Elimination:
        residual, combination = state.residual, state.combination
        pivot = jnp.argmax(jnp.where(state.remaining, jnp.linalg.norm(residual, axis=0) * units, -1))
        remaining, column = state.remaining.at[pivot].set(False), residual[:, pivot]
        for _pass in range(2):  # The second pass removes the rounding error of the first.
            shares = jnp.where(remaining, column @ residual / (column @ column), 0)
            residual, combination = (
                residual - column[:, None] * shares,
                combination - combination[:, [pivot]] * shares,
            )
        pivots = state.pivots.at[state.found].set(pivot.astype(jnp.int32))
        return _Elimination(
            residual, combination, remaining & unexplained(residual, combination), pivots, state.found + 1
        )

    scaled, eye = vectors / units, jnp.eye(p, dtype=vectors.dtype)
    start = _Elimination(
        scaled, eye, unexplained(scaled, eye), jnp.full(min(k, p), -1, jnp.int32), jnp.int32(0)
    )
    end = lax.while_loop(lambda state: state.remaining.any() & (state.found < k), eliminate, start)

    own = jnp.arange(p)[:, None] == end.pivots
    others = -end.combination[end.pivots].T * (units[:, None] / units[end.pivots])
    return end.pivots, jnp.where(own.any(axis=1, keepdims=True) | (end.pivots < 0), own, others)


def _natural_sizes(vectors: Array, shape: tuple[int, ...]) -> Array:
    """The size that each entry's row and column suggest for it. An entry far below that is rounding error."""
    peaks = unit_of(vectors, axis=0)
    table = (peaks * jnp.linalg.norm(vectors / peaks, axis=0)).reshape(shape)
    return jnp.outer(
        table.max(axis=1), table.max(axis=0) / jnp.where(table.max() > 0, table.max(), 1)
    ).ravel()


@jax.custom_jvp
def _with_span_derivative(vectors: Array, pivots: Array, relation: Array) -> Array:
    """Return `relation`, with its derivative in the arms for changes that keep the span's dimension."""
    return relation


@_with_span_derivative.defjvp
@precise
def _span_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (vectors, pivots, _), change = primals, tangents[0]
    relation, leading = _with_span_derivative(*primals), vectors[:, pivots] * (pivots >= 0)
    padding = jnp.diag(pivots < 0).astype(vectors.dtype)
    root = inverse_root(DenseArms(leading[:, None]), jnp.ones(len(vectors), vectors.dtype), (padding,), 1)
    return relation, (change - change[:, pivots] @ relation.T).T @ (leading @ root) @ root.T
