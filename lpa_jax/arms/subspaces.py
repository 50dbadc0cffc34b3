"""Arms that come with a subspace in which Θ lies, and the matrices that go with any arms.

Hermitian arms are stored as real matrices (`linalg.hermitian.packed`), so Q and all that is linear stay real.
The functions here take arms of every kind, and do nothing to the plain ones.
"""

from typing import Any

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
    def directions(self) -> Array:
        """The basis as real matrices, shape (m, e1, e2). Hermitian ones are embedded at twice their size."""
        return embedded(from_real(self, unvec(self.basis.T, self.shape)))

    def _with_vectors(self, vectors: Array) -> "SubspaceArms":
        return type(self)(vectors, self.basis)


class HermitianArms(SubspaceArms):
    """Hermitian arms. They are stored as real matrices, but their methods take and return complex ones."""

    def values(self, theta: Array) -> Array:
        theta = jnp.asarray(theta if isinstance(theta, Array) else _host.array("theta", theta))
        check.has_shape("theta", theta, self.shape[1:])
        return real_arms(self).values(packed(theta))

    def combine(self, coefficients: Array) -> Array:
        return unpacked(real_arms(self).combine(coefficients))

    def take(self, index: Array) -> Array:
        return unpacked(real_arms(self).take(index))

    def dense(self) -> Array:
        return unpacked(real_arms(self).dense())

    def transform(self, left: Array, right: Array) -> ArmSet:
        raise ValueError("Hermitian arms have no transform; change their dense(), and mark them again.")


def is_complex(arms: ArmSet) -> bool:
    return isinstance(arms, HermitianArms)


def real_arms(arms: ArmSet) -> ArmSet:
    """Plain real arms with the same Q. Their values under `to_real(arms, theta)` are the same too."""
    return DenseArms(arms.vectors) if isinstance(arms, SubspaceArms) else arms


def to_real(arms: ArmSet, matrices: Array) -> Array:
    return packed(matrices) if is_complex(arms) else matrices


def from_real(arms: ArmSet, matrices: Array) -> Array:
    return unpacked(matrices) if is_complex(arms) else matrices


def matrix_dtype(arms: ArmSet) -> np.dtype:
    """The dtype of Θ, which is complex for Hermitian arms."""
    return np.result_type(arms.dtype, np.complex64) if is_complex(arms) else arms.dtype


def zero_matrix(arms: ArmSet) -> Array:
    return jnp.zeros(arms.shape[1:], matrix_dtype(arms))


def unknowns(arms: ArmSet) -> Any:
    """The number of free coordinates of Θ: d1·d2, or for a subspace its dimension, as an array."""
    return jnp.sum(arms.absent == 0, dtype=jnp.int32) if isinstance(arms, SubspaceArms) else arms.dimension


@precise
def projected(arms: ArmSet, matrices: Array) -> Array:
    """Project matrices onto the arms' subspace, if they have one."""
    if not isinstance(arms, SubspaceArms):
        return matrices
    return from_real(arms, unvec(vec(to_real(arms, matrices)) @ arms.basis @ arms.basis.T, arms.shape))


def rank_step(arms: ArmSet) -> Any:
    """How many times each singular value is repeated throughout the subspace: twice for skew matrices."""
    if not isinstance(arms, SubspaceArms):
        return 1
    typical = jnp.asarray(np.random.default_rng(0).normal(size=arms.shape[1:]), arms.dtype)
    values = any_singular_values(projected(arms, from_real(arms, typical)))
    ties = jnp.sum(values >= values[0] * (1 - 0.1 * jnp.finfo(arms.dtype).eps ** 0.5), dtype=jnp.int32)
    return jnp.maximum(ties, 1)


def possible_rank(arms: ArmSet, rank: Any) -> Any:
    """`rank`, rounded up so that it splits no repeated singular value."""
    step = rank_step(arms)
    return -(-rank // step) * step


def as_matrix(name: str, value: Any, arms: ArmSet, check_narrowing: Any = None) -> Array:
    """Check that a matrix is a possible Θ for these arms.

    Under tracing, one outside the subspace becomes NaN.
    """
    matrix = (check.complexes if is_complex(arms) else check.floats)(
        name, value, arms.shape[1:], check_narrowing
    )
    if not isinstance(arms, SubspaceArms):
        return matrix
    share = share_outside(arms, matrix)
    if not check.concrete(share):
        return jnp.where(share > 0, jnp.nan, 1).astype(matrix.real.dtype) * matrix
    if share > 0:
        raise ValueError(
            f"{name} does not lie in the span of the {'Hermitian ' * is_complex(arms)}arms: "
            f"{float(share):.2g} of its norm is outside, where no arm measures. Project it, or add arms."
            + " If features have large offsets, centre them or use float64."
            * (arms.dtype == np.float32)
        )
    return matrix


@compiled()
def share_outside(arms: SubspaceArms, matrices: Array) -> Array:
    """The largest share of a matrix's norm that is outside the subspace. Rounding error counts as zero."""
    matrices = jnp.asarray(matrices / unit_of(jnp.abs(matrices)))
    lengths, outside = (
        jnp.linalg.norm(x, axis=(-2, -1)) for x in (matrices, matrices - projected(arms, matrices))
    )
    tolerance = max(_MAX_SHARE_OUTSIDE, float(jnp.finfo(arms.dtype).eps) ** 0.5)
    return jnp.where(outside > tolerance * lengths, outside / lengths, 0).max()
