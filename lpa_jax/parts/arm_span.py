"""The span of K dense arms, for K below d1·d2.

No reward tells of Θ outside that span. So a regression needs only K coordinates, and loses nothing.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lpa_jax._jax import compiled, precise
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.estimators.tally import Tally
from lpa_jax.linalg.kernels import qr, svd


def has_small_span(arms: ArmSet) -> bool:
    """Whether these are fixed dense arms, with no mark, and fewer than their entries."""
    return len(arms) < arms.dimension and not (arms._are_pairs or arms.changing or arms._has_subspace)


class ArmSpan(Node):
    basis: DenseArms
    """K orthonormal matrices."""
    arms: DenseArms
    """The arms' coordinates in that basis, as K×1 matrices."""

    @precise
    def low_rank_fit(
        self,
        data: Tally,
        start: Array,
        *,
        rank: int,
        ridge_root: Array,
        sweeps: Array | int,
        used: Array | int,
    ) -> tuple[Array, Array]:
        """A fit of rank `used` with the ridge `ridge_root²`, and the arms' values under it.

        It takes alternating sweeps from the matrix `start`. Of `data` it reads the counts and the means.
        """
        active, matrices = (jnp.arange(rank) < used).astype(start.dtype), self.basis.dense()

        def solved_for(matrices: Array, other: Array) -> tuple[Array, Array]:
            """The best factor on the left of these matrices, and an orthonormal basis of the `other` one."""
            other = qr(other)[0] * active
            design = self.arms.flat @ (matrices @ other).reshape(len(matrices), -1)
            return _ridge_of_few_rows(design, data, ridge_root).reshape(-1, rank) * active, other

        def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            right, left = solved_for(matrices.mT, solved_for(matrices, factors[1])[0])
            return left, right

        u, s, vt = svd(start)
        left, right = lax.fori_loop(0, sweeps, sweep, ((u * s)[:, :rank] * active, vt[:rank].T * active))
        fitted = left @ right.T
        return fitted, self.arms.flat @ self.basis.values(fitted)


@compiled()
def span_of(arms: ArmSet) -> ArmSpan:
    vectors = arms._as_dense().flat
    # Householder's QR keeps the digits of small entries if the large ones come first.
    order = jnp.argsort(-jnp.abs(vectors).max(axis=0))
    basis, coordinates = qr(vectors.T[order])
    basis = basis[jnp.argsort(order)].T.reshape(len(arms), *arms.shape[:0:-1])
    return ArmSpan(DenseArms(basis), DenseArms(coordinates.T[:, None]))


def _ridge_of_few_rows(design: Array, data: Tally, ridge_root: Array) -> Array:
    """Ridge regression of the means on the rows of `design`. Its solution lies in the span of those rows."""
    directions, reduced = qr(design.T)
    weights, ridge = jnp.sqrt(data.counts), ridge_root * jnp.eye(len(reduced), dtype=design.dtype)
    q, triangle = qr(jnp.concatenate([weights[:, None] * reduced.T, ridge]))
    return directions @ solve_triangular(triangle, (weights * data.means) @ q[: len(design)])
