"""Column-stacking vectorisation, and the operations on matrices indexed by it."""

from jax import Array


def vec(matrices: Array) -> Array:
    """Flatten (..., d1, d2) to (..., d1·d2), with the columns stacked."""
    return matrices.mT.reshape(*matrices.shape[:-2], -1)


def unvec(vectors: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of `vec`, for matrices with the last two axes of `shape`."""
    d1, d2 = shape[-2:]
    return vectors.reshape(*vectors.shape[:-1], d2, d1).mT


def outers(a: Array, b: Array) -> Array:
    """Row k is the outer product of `a[k]` and `b[k]`, flattened by rows."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def partial_traces(root: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The d1×d1 and d2×d2 partial traces of `root @ root.T`."""
    d1, d2 = shape[-2:]
    blocks = root.reshape(d2, d1, -1)
    rows, columns = blocks.swapaxes(0, 1).reshape(d1, -1), blocks.reshape(d2, -1)
    return rows @ rows.T, columns @ columns.T


def equilibrated(matrix: Array, scale: Array) -> Array:
    """`matrix[i, j] / (scale[i]·scale[j])`.

    Written as one division: XLA reorders a chain of them differently for one device and for several.
    """
    return matrix / (scale[:, None] * scale)


def diagonal(matrix: Array) -> Array:
    """The diagonal as a strided slice, which fuses with its neighbours. `jnp.diag` would be a gather."""
    return matrix.ravel()[:: len(matrix) + 1]
