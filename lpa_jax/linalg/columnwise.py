"""QR and Cholesky factors of a batch of small matrices, in plain array arithmetic.

Inside, a batch has the shape (columns, rows, batch). With the batch last, every operation fills a CPU's
vectors and a TPU's lanes, and a GPU's threads read adjacent numbers, however small the matrices are.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from lpa_jax._fusion import materialised
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.sums import total


def as_columns(matrices: Array) -> Array:
    """Transpose (batch, rows, columns) to (columns, rows, batch)."""
    return materialised(matrices.transpose(2, 1, 0))


def as_matrices(columns: Array) -> Array:
    """The inverse of `as_columns`."""
    return columns.transpose(2, 1, 0)


def identity(columns: int, rows: int, batch: int, dtype: DTypeLike) -> Array:
    return jnp.broadcast_to(jnp.eye(columns, rows, dtype=dtype)[..., None], (columns, rows, batch))


def column_dots(a: Array, b: Array) -> Array:
    """The inner products of matching columns, shape (columns, batch)."""
    return total(a * b, axis=-2)


def _column_and_pivot(columns: Array, j: Array) -> tuple[Array, Array]:
    column = lax.dynamic_index_in_dim(columns, j, keepdims=False, allow_negative_indices=False)
    return column, lax.dynamic_index_in_dim(column, j, keepdims=False, allow_negative_indices=False)


def householder(columns: Array, width: int) -> tuple[Array, Array]:
    """The first `width` columns of Q, and `QᵀA`, with LAPACK's signs. Entries must be of moderate size."""
    n, m, batch = columns.shape
    row = jnp.arange(m)[:, None]

    def reflected(columns: Array, normal: Array) -> Array:
        return columns - materialised(column_dots(columns, normal))[:, None] * normal

    def eliminate(columns: Array, j: Array) -> tuple[Array, Array]:
        column, pivot = _column_and_pivot(columns, j)
        below = jnp.where(row > j, column, 0)
        squares = column_dots(below, below)
        length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(pivot**2 + squares)
        # The reflection is I − normal·normalᵀ. There is none for a column that is already in place.
        needed = squares > jnp.finfo(columns.dtype).tiny / jnp.finfo(columns.dtype).eps
        scale = materialised(jnp.where(needed, 1 / jnp.sqrt(length * (length + pivot)), 0))
        normal = materialised(jnp.where(row == j, length + pivot, below) * scale)
        return reflected(columns, normal), normal

    triangle, normals = lax.scan(eliminate, columns, jnp.arange(min(m, n)))
    start = identity(width, m, batch, columns.dtype)
    q, _ = lax.scan(lambda q, normal: (reflected(q, normal), None), start, normals, reverse=True)
    return q, triangle


def qr(matrices: Array) -> tuple[Array, Array]:
    """The thin `Q, R` of an array of shape (batch, m, n)."""
    columns, width = as_columns(matrices), min(matrices.shape[1:])
    units = unit_of(columns, axis=1)[:, None]
    q, triangle = householder(columns / units, width)
    return as_matrices(q), jnp.triu(as_matrices(triangle[:, :width] * units))


def _eliminated(columns: Array) -> Array:
    """Cholesky elimination: from the columns of `[M; C]`, with `M = L Lᵀ`, to those of `[L; C L⁻ᵀ]`.

    Only the lower triangle of M is read, and only that of L is meaningful. If M is not definite, all is NaN.
    """
    n = len(columns)
    place = jnp.arange(n)[:, None, None]

    def step(j: Array, columns: Array) -> Array:
        column, pivot = _column_and_pivot(columns, j)
        column = materialised(column / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan)))
        return jnp.where(
            place > j, columns - column[:n, None] * column, jnp.where(place == j, column, columns)
        )

    columns = lax.fori_loop(0, n, step, columns)
    return jnp.where(jnp.isnan(columns[-1, n - 1]), jnp.nan, columns)


def cholesky(matrices: Array) -> Array:
    """The lower factors of symmetric matrices (batch, n, n), from their upper triangles."""
    return jnp.tril(as_matrices(_eliminated(as_columns(matrices.mT))))


def inverse_root(matrices: Array) -> Array:
    """`L⁻ᵀ` for the Cholesky factors L of the symmetric parts of matrices (batch, n, n)."""
    columns, (batch, n, _) = as_columns(matrices), matrices.shape
    symmetric = (columns + columns.swapaxes(0, 1)) / 2
    stacked = jnp.concatenate([symmetric, identity(n, n, batch, columns.dtype)], axis=1)
    return as_matrices(_eliminated(stacked)[:, n:])


def solve_definite(matrices: Array, right: Array) -> Array:
    """`matrices⁻¹ right`, for shapes (batch, n, n) and (batch, n, k)."""
    root, right = as_columns(inverse_root(matrices)), as_columns(right)
    halfway = column_dots(right[:, None], root)
    return as_matrices(total(halfway[:, :, None] * root, axis=1))
