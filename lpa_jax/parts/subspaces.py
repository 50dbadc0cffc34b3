"""The rotation into the singular subspaces of an estimate."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, precise
from lpa_jax._nodes import Node
from lpa_jax.arms.structured import real_or_hermitian
from lpa_jax.linalg import kernels
from lpa_jax.linalg.hermitian import eigenpairs, packed, unpacked
from lpa_jax.linalg.vec import unvec, vec


class Subspaces(Node):
    """The coordinates `[U U⊥]ᵀ A [V V⊥]`, for the leading singular vectors U and V of a matrix.

    Attributes:
        rotation: The p×p orthogonal matrix that takes `vec` of those coordinates to `vec(A)`.
        singular_values: All singular values of the matrix.

    Examples:
        >>> subspaces = lpa.parts.Subspaces.of(np.diag([1.0, 3.0]), rank=1)
        >>> subspaces.by_block(inner=1, cross=2, complement=3).tolist()
        [1.0, 2.0, 2.0, 3.0]
        >>> np.abs(subspaces.rotated(np.diag([5.0, 7.0]))).tolist()
        [7.0, 0.0, 0.0, 5.0]
    """

    rotation: Array
    singular_values: Array
    _outside: Array
    """How many of each coordinate's two sides lie outside the subspaces."""

    @staticmethod
    def of(matrix: ArrayLike, rank: int | Array) -> "Subspaces":
        """The subspaces of the top `rank` singular vectors of a (d1, d2) matrix, or of a Hermitian one."""
        matrix = real_or_hermitian("matrix", matrix)
        rank = check.rank(rank, matrix.shape) if check.concrete(rank) else rank
        rotation, s = _singular_basis(matrix)
        rows, columns = ((jnp.arange(d) >= rank).astype(jnp.int32) for d in matrix.shape)
        return Subspaces(jnp.where(jnp.isnan(s[0]), jnp.nan, rotation), s, vec(rows[:, None] + columns))

    def by_block(self, *, inner: Scalar, cross: Scalar, complement: Scalar) -> Array:
        """A number for each coordinate: on the r×r block, on the two cross blocks, and on the rest."""
        values = (jnp.asarray(value, self.rotation.dtype) for value in (inner, cross, complement))
        return jnp.select([self._outside == sides for sides in range(3)], list(values))

    @precise
    def rotated(self, matrices: Array) -> Array:
        """Matrices (..., d1, d2) in these coordinates, shape (..., p)."""
        matrices = jnp.asarray(matrices)
        return vec(packed(matrices) if jnp.iscomplexobj(matrices) else matrices) @ self.rotation


@precise
def _singular_basis(matrix: Array) -> tuple[Array, Array]:
    """The rotation, and the singular values. That of a Hermitian matrix acts on `Re A + Im A`."""
    if not jnp.iscomplexobj(matrix):
        u, s, vt = kernels.full_svd(matrix)
        return jnp.kron(vt.T, u), s
    values, vectors = eigenpairs(matrix)
    units = unpacked(unvec(jnp.eye(matrix.size, dtype=values.dtype), matrix.shape))
    return vec(packed(vectors @ units @ vectors.conj().T)).T, jnp.abs(values)


def svd(matrices: ArrayLike) -> tuple[Array, Array, Array]:
    """The thin SVD `U, s, Vᵀ` of matrices (..., m, n), by the route that suits many small ones on the device.

    Examples:
        >>> lpa.parts.svd(np.diag([1.0, 3.0]))[1].tolist()
        [3.0, 1.0]
    """
    return kernels.svd(check.floats("matrices", matrices))
