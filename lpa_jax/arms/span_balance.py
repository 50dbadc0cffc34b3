"""Balanced coordinates on a subspace, which are free of the units and the offsets of the features."""

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled
from lpa_jax._nodes import Node
from lpa_jax.arms.balance import balance
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.linalg.hermitian import embedded
from lpa_jax.linalg.scaling import accurate_product
from lpa_jax.linalg.vec import unvec


class SpanBalance(Node):
    """A subspace in balanced coordinates, where each of its matrices is an m×1 matrix of coefficients."""

    arms: DenseArms
    """Shape (K, m, 1)."""
    change: Array
    """The p×m matrix from coefficients to the user's `vec(Θ)`, which is `packed` if it is Hermitian."""
    directions: Array
    """Each coefficient's matrix, real and with balanced rows and columns. They are nearly orthonormal."""
    absent: Array
    """A mask of ones and zeros, with one where a coefficient is only padding."""
    rank_step: Array
    resolved: Array

    def copies(self) -> int:
        """How often each singular value of Θ appears in the directions: twice if Hermitian, else once."""
        return 1 if self.directions[0].size == len(self.change) else 2


@compiled()
def balance_span(arms: ArmSet) -> SpanBalance:
    """Balance the rows and the columns of a subspace.

    That keeps ranks, so Θ's can be read from `directions`.
    """
    fixed = lax.stop_gradient(arms)
    basis, absent = arms._basis, fixed._in_own_basis()[1]
    assert basis is not None and absent is not None
    sides = balance(DenseArms(embedded(fixed.dense()).mT))
    rows, columns = sides.rows.inverse.T, sides.columns.inverse.T

    def directions_of(change: Array) -> Array:
        matrices = embedded(arms._from_real(unvec(change.T, arms.shape)))
        return DenseArms(matrices.mT)._rebased(rows, columns).dense()

    # Each entry of the directions counts as an arm, whose Q is the Gram matrix of the directions.
    entries = directions_of(lax.stop_gradient(basis)).reshape(len(absent), 1, -1).T
    root = inverse_root(DenseArms(entries), jnp.ones(len(entries), arms.dtype), (jnp.diag(absent),), 1)
    change = accurate_product(basis, root)
    return SpanBalance(
        arms=in_coefficients(arms, change),
        change=change,
        directions=directions_of(change),
        absent=absent,
        rank_step=fixed._rank_step(),
        resolved=sides.resolved,
    )


def in_coefficients(arms: ArmSet, change: Array) -> DenseArms:
    """Express arms as m×1 matrices that measure the coefficients."""
    return DenseArms(accurate_product(arms._as_dense().flat, change)[:, None])
