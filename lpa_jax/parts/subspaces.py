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
        left: `[U U⊥]`.
        right: `[V V⊥]`. For a Hermitian matrix both are its eigenvectors.
        singular_values: All singular values of the matrix.

    Examples:
        >>> subspaces = lpa.parts.Subspaces.of(np.diag([1.0, 3.0]), rank=1)
        >>> subspaces.by_block(inner=1, cross=2, complement=3).tolist()
        [1.0, 2.0, 2.0, 3.0]
        >>> np.abs(subspaces.rotated(np.diag([5.0, 7.0]))).tolist()
        [7.0, 0.0, 0.0, 5.0]
    """

    left: Array
    right: Array
    singular_values: Array
    _outside: Array
    """How many of each coordinate's two sides lie outside the subspaces."""

    @staticmethod
    def of(matrix: ArrayLike, rank: int | Array) -> "Subspaces":
        """The subspaces of the top `rank` singular vectors of a (d1, d2) matrix, or of a Hermitian one."""
        matrix = real_or_hermitian("matrix", matrix)
        rank = check.rank(rank, matrix.shape) if check.concrete(rank) else rank
        left, s, right = _singular_bases(matrix)
        rows, columns = ((jnp.arange(d) >= rank).astype(jnp.int32) for d in matrix.shape)
        return Subspaces(jnp.where(jnp.isnan(s[0]), jnp.nan, left), right, s, vec(rows[:, None] + columns))

    @property
    @precise
    def rotation(self) -> Array:
        """The p×p orthogonal matrix that takes `vec` of these coordinates to `vec(A)`."""
        if not jnp.iscomplexobj(self.left):
            return jnp.kron(self.right, self.left)
        # That of a Hermitian matrix acts on `Re A + Im A`.
        units = unvec(jnp.eye(self.left.size, dtype=self.singular_values.dtype), self.left.shape)
        return vec(packed(self.left @ unpacked(units) @ self.left.conj().T)).T

    def by_block(self, *, inner: Scalar, cross: Scalar, complement: Scalar) -> Array:
        """A number for each coordinate: on the r×r block, on the two cross blocks, and on the rest."""
        values = (jnp.asarray(value, self.singular_values.dtype) for value in (inner, cross, complement))
        return jnp.select([self._outside == sides for sides in range(3)], list(values))

    @precise
    def rotated(self, matrices: Array) -> Array:
        """Matrices (..., d1, d2) in these coordinates, shape (..., p)."""
        matrices = jnp.asarray(matrices)
        if not jnp.iscomplexobj(self.left):
            real = packed(matrices) if jnp.iscomplexobj(matrices) else matrices
            return vec(self.left.T @ real @ self.right)
        hermitian = matrices if jnp.iscomplexobj(matrices) else unpacked(matrices)
        return vec(packed(self.left.conj().T @ hermitian @ self.left))


@precise
def _singular_bases(matrix: Array) -> tuple[Array, Array, Array]:
    if not jnp.iscomplexobj(matrix):
        u, s, vt = kernels.full_svd(matrix)
        return u, s, vt.T
    values, vectors = eigenpairs(matrix)
    return vectors, jnp.abs(values), vectors


def svd(matrices: ArrayLike) -> tuple[Array, Array, Array]:
    """The thin SVD `U, s, Vᵀ` of matrices (..., m, n), by the route that suits many small ones on the device.

    Examples:
        >>> lpa.parts.svd(np.diag([1.0, 3.0]))[1].tolist()
        [3.0, 1.0]
    """
    return kernels.svd(check.floats("matrices", matrices))
