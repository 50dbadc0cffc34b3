"""Arms that come with a subspace in which Θ lies, and the matrices that go with any arms.

Hermitian arms are stored as real matrices (`linalg.hermitian.packed`), so Q and all that is linear stay real.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import compiled, precise
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.linalg.hermitian import any_singular_values, embedded, packed, unpacked
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.vec import unvec, vec

_MAX_SHARE_OUTSIDE = 1e-5
"""The share of a matrix's norm that may lie outside its subspace.

It allows for earlier rounding to float32.
"""


class SubspaceArms(DenseArms):
    """Dense arms, and a subspace that holds both them and Θ."""

    basis: Array
    """Shape (p, m): orthonormal columns of `vec`, and then columns of zeros."""
    _has_subspace: ClassVar[bool] = True

    @property
    def absent(self) -> Array:
        """A mask of ones and zeros, with one where a column of `basis` is only padding."""
        return (jnp.sum(self.basis**2, axis=0) < 0.5).astype(self.dtype)

    @property
    @precise
    def reduced(self) -> DenseArms:
        """Each arm's coordinates in the basis, as an m×1 matrix."""
        return DenseArms((self.flat @ self.basis)[:, None])

    @property
    def _directions(self) -> Array:
        return embedded(self._from_real(unvec(self.basis.T, self.shape)))

    def _with_vectors(self, vectors: Array) -> "SubspaceArms":
        return type(self)(vectors, self.basis)

    def _stored(self) -> dict[str, Array]:
        return {"subspace": self.vectors, "basis": self.basis}

    @property
    def _may_span(self) -> bool:
        return True

    @property
    def _unknowns(self) -> Array:
        return jnp.sum(self.absent == 0, dtype=jnp.int32)

    def _real(self) -> DenseArms:
        return DenseArms(self.vectors)

    @precise
    def _projected(self, matrices: Array) -> Array:
        return self._from_real(unvec(vec(self._to_real(matrices)) @ self.basis @ self.basis.T, self.shape))

    @property
    def _basis(self) -> Array:
        return self.basis

    def _in_own_basis(self) -> tuple[ArmSet, Array]:
        return self.reduced, self.absent

    def _rank_step(self) -> Array:
        typical = jnp.asarray(np.random.default_rng(0).normal(size=self.shape[1:]), self.dtype)
        values = any_singular_values(self._projected(self._from_real(typical)))
        ties = jnp.sum(values >= values[0] * (1 - 0.1 * jnp.finfo(self.dtype).eps ** 0.5), dtype=jnp.int32)
        return jnp.maximum(ties, 1)


class HermitianArms(SubspaceArms):
    """Hermitian arms. They are stored as real matrices, but their methods take and return complex ones."""

    _is_complex: ClassVar[bool] = True

    def values(self, theta: Array) -> Array:
        theta = jnp.asarray(theta if isinstance(theta, Array) else _host.array("theta", theta))
        check.has_shape("theta", theta, self.shape[1:])
        return self._real().values(packed(theta))

    def combine(self, coefficients: Array) -> Array:
        return unpacked(self._real().combine(coefficients))

    def take(self, index: Array) -> Array:
        return unpacked(self._real().take(index))

    def dense(self) -> Array:
        return unpacked(self._real().dense())

    def transform(self, left: Array, right: Array) -> ArmSet:
        raise ValueError("Hermitian arms have no transform; change their dense(), and mark them again.")

    def _stored(self) -> dict[str, Array]:
        return {"hermitian": self.vectors, "basis": self.basis}

    @property
    def _matrix_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    def _to_real(self, matrices: Array) -> Array:
        return packed(matrices)

    def _from_real(self, matrices: Array) -> Array:
        return unpacked(matrices)


def possible_rank(arms: ArmSet, rank: Any) -> Any:
    """`rank`, rounded up so that it splits no repeated singular value."""
    step = arms._rank_step()
    return -(-rank // step) * step


def as_matrix(name: str, value: Any, arms: ArmSet, check_narrowing: Any = None) -> Array:
    """Check that a matrix is a possible Θ for these arms.

    Under tracing, one outside the subspace becomes NaN.
    """
    matrix = (check.complexes if arms._is_complex else check.floats)(
        name, value, arms.shape[1:], check_narrowing
    )
    if not arms._has_subspace:
        return matrix
    share = share_outside(arms, matrix)
    if not check.concrete(share):
        return jnp.where(share > 0, jnp.nan, 1).astype(matrix.real.dtype) * matrix
    if share > 0:
        kind = "Hermitian arms" if arms._is_complex else "arms"
        raise ValueError(
            f"{name} does not lie in the span of the {kind}: {float(share):.2g} of its norm is outside, "
            f"where no arm measures. Project it, or add arms.{hint_on_offsets(arms)}"
        )
    return matrix


def hint_on_offsets(arms: ArmSet) -> str:
    """A sentence to end a message with, if rounding in float32 may be the cause."""
    return " If features have large offsets, centre them or use float64." if arms.dtype == np.float32 else ""


@compiled()
def share_outside(arms: ArmSet, matrices: Array) -> Array:
    """The largest share of a matrix's norm that is outside the subspace. Rounding error counts as zero."""
    matrices = jnp.asarray(matrices / unit_of(jnp.abs(matrices)))
    lengths, outside = (
        jnp.linalg.norm(x, axis=(-2, -1)) for x in (matrices, matrices - arms._projected(matrices))
    )
    tolerance = max(_MAX_SHARE_OUTSIDE, float(jnp.finfo(arms.dtype).eps) ** 0.5)
    return jnp.where(outside > tolerance * lengths, outside / lengths, 0).max()
