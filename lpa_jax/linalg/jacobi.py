"""The SVD and the symmetric eigenproblem by one-sided Jacobi rotations, for a batch of small matrices.

Arrays are laid out as in `columnwise`. The program's size does not depend on the number of columns, and a
matrix's result does not depend on the others in its batch.
"""

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._fusion import materialised
from lpa_jax.linalg.columnwise import as_columns, as_matrices, column_dots, householder, identity
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.sums import total

_MAX_SWEEPS = 40
"""Four to ten are usual. A matrix that has not converged after this many gets NaN."""


def svd(matrices: Array, full: bool = False) -> tuple[Array, Array, Array]:
    """`U, s, Vᵀ` for an array of shape (batch, m, n), with NaN in s for a matrix that is not finite."""
    _, m, n = matrices.shape
    if m < n:
        return _transposed(*svd(matrices.mT, full))
    scaled_u, values, v, unit = _factored(matrices)
    # Dividing by s would leave no direction where s is zero. A QR factor is orthonormal at any rank.
    u, triangle = householder(scaled_u, m if full else n)
    flipped = jnp.stack([triangle[j, j] < 0 for j in range(n)])[:, None]
    return as_matrices(u), (values * unit).T, as_matrices(jnp.where(flipped, -v, v)).mT


def partial_svd(matrices: Array) -> tuple[Array, Array, Array]:
    """`svd` without the QR step. The vectors of values within rounding of zero need not be orthonormal."""
    if matrices.shape[1] < matrices.shape[2]:
        return _transposed(*partial_svd(matrices.mT))
    scaled_u, values, v, unit = _factored(matrices)
    u = scaled_u * (1 / jnp.where(values > 0, values, 1))[:, None]
    return as_matrices(u), (values * unit).T, as_matrices(v).mT


def singular_values(matrices: Array) -> Array:
    """The s of `svd`."""
    columns, unit = _scaled(as_columns(matrices if matrices.shape[1] >= matrices.shape[2] else matrices.mT))
    rotated, converged = _orthogonalised(columns, columns.shape[1])
    negated, _ = _ascending(-jnp.sqrt(column_dots(rotated, rotated)), rotated)
    return jnp.where(converged, -negated * unit, jnp.nan).T


def _transposed(u: Array, s: Array, vt: Array) -> tuple[Array, Array, Array]:
    return vt.mT, s, u.mT


def _factored(matrices: Array) -> tuple[Array, Array, Array, Array]:
    """For tall matrices: the columns of `U·diag(s)`, s, the columns of V, and the scale divided out."""
    batch, m, n = matrices.shape
    columns, unit = _scaled(as_columns(matrices))
    # The rotations that turn A into U·diag(s) turn the identity below it into V.
    stacked = jnp.concatenate([columns, identity(n, n, batch, columns.dtype)], axis=1)
    rotated, converged = _orthogonalised(stacked, m)
    negated, rotated = _ascending(-jnp.sqrt(column_dots(rotated[:, :m], rotated[:, :m])), rotated)
    return rotated[:, :m], jnp.abs(negated), rotated[:, m:], jnp.where(converged, unit, jnp.nan)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and the eigenvectors of the symmetric part, for shape (batch, n, n).

    A shift makes the matrix positive definite and well conditioned. Its left singular vectors are then the
    eigenvectors, and their Rayleigh quotients give the eigenvalues without the shift's rounding error.
    """
    n = matrices.shape[1]
    columns, unit = _scaled(as_columns(matrices))
    columns = (columns + columns.swapaxes(0, 1)) / 2
    # This is Gershgorin's bound on the eigenvalues.
    radius = total(jnp.abs(columns), axis=1).max(axis=0)
    shift = jnp.where(radius > 0, 1.25 * radius, 1) * jnp.eye(n, dtype=columns.dtype)[..., None]
    rotated, converged = _orthogonalised(columns + shift, n)
    vectors = rotated / jnp.sqrt(column_dots(rotated, rotated))[:, None]
    images = total(vectors[:, :, None] * columns, axis=1)
    values, vectors = _ascending(column_dots(vectors, images), vectors)
    return jnp.where(converged, values * unit, jnp.nan).T, as_matrices(vectors)


def _scaled(columns: Array) -> tuple[Array, Array]:
    """Scale each matrix to a largest entry near one.

    Also returns the factor, which is NaN if it is not finite.
    """
    entries = columns.reshape(-1, columns.shape[-1])
    unit = unit_of(jnp.where(jnp.isnan(entries), jnp.inf, entries), axis=0)
    unit = jnp.where(unit < jnp.inf, unit, jnp.nan)
    return jnp.where(jnp.isnan(unit), 0, columns / unit), unit


def _orthogonalised(columns: Array, rows: int) -> tuple[Array, Array]:
    """The columns, rotated until their first `rows` entries are orthogonal, and whether they became so."""
    n, _, batch = columns.shape
    if n == 1:
        return columns, jnp.ones(batch, bool)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start = state[0], jnp.zeros_like(state[1])
        columns, moved = lax.fori_loop(0, n - 1 + n % 2, lambda _, c: _rotate_pairs(c[0], c[1], rows), start)
        return columns, moved, state[2] + 1

    first = columns, jnp.ones((n // 2, batch), columns.dtype), jnp.int32(0)
    columns, moved, _ = lax.while_loop(lambda s: jnp.any(s[1] > 0) & (s[2] < _MAX_SWEEPS), sweep, first)
    return columns, jnp.all(moved == 0, axis=0)


def _rotate_pairs(columns: Array, moved: Array, rows: int) -> tuple[Array, Array]:
    """Make disjoint pairs of columns orthogonal, and give each column its next partner in a round robin."""
    pairs, eps = len(columns) // 2, float(jnp.finfo(columns.dtype).eps)
    left, right, resting = columns[:pairs], columns[pairs : 2 * pairs], columns[2 * pairs :]
    a, b = left[:, :rows], right[:, :rows]
    alpha, beta, gamma = column_dots(a, a), column_dots(b, b), column_dots(a, b)
    # The second term ends the rotations between columns that are themselves only rounding error.
    needed = gamma**2 > rows * eps**2 * alpha * beta + eps**4 / 16
    gap = (beta - alpha) / 2
    root = jnp.sqrt(gap**2 + gamma**2)
    tangent = materialised(jnp.where(needed, gamma / (gap + jnp.where(gap < 0, -root, root)), 0))
    cosine = jnp.where(tangent == 0, 1, 1 / jnp.sqrt(1 + tangent**2))[:, None]
    t = tangent[:, None]
    left, right = cosine * (left - t * right), cosine * (right + t * left)
    if len(resting):
        ring = [resting, left[:-1], right[1:], left[-1:], right[:1]]
    elif pairs > 1:
        ring = [left[:1], right[:1], left[1:-1], right[1:], left[-1:]]
    else:
        ring = [left, right]
    return jnp.concatenate(ring), moved + jnp.abs(tangent)


def _ascending(keys: Array, columns: Array) -> tuple[Array, Array]:
    """Keys (n, batch) and their columns, in ascending order.

    At these sizes, counting the smaller keys is faster than sorting. It is a loop, whose operands are stored:
    XLA could otherwise compute a key twice, round it in two ways, and give two columns one place.
    """
    order = jnp.arange(len(keys), dtype=jnp.int32)

    def count(j: Array, places: Array) -> Array:
        key = lax.dynamic_index_in_dim(keys, j, allow_negative_indices=False)
        return places + ((key < keys) | ((key == keys) & (j < order[:, None])))

    places = lax.fori_loop(0, len(keys), count, jnp.zeros(keys.shape, jnp.int32))
    chosen = (places == order[:, None, None]).astype(keys.dtype)
    return total(chosen * keys, axis=1), total(chosen[:, :, None] * columns, axis=1)
