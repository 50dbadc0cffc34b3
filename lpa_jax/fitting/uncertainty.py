"""The variance of a fitted matrix's value on any arm."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from lpa_jax._jax import chunked_sum, record
from lpa_jax.arms.sets import ArmSet, EntryArms
from lpa_jax.arms.whitening import squared_norms
from lpa_jax.fitting.factors import Factor, LeastSquares, Solution, is_table
from lpa_jax.linalg.kernels import eigh
from lpa_jax.linalg.vec import equilibrated, outers, vec


@record
class JointUncertainty:
    """`Cov(vec Θ) = noise·root @ root.T`, from the information in both factors together."""

    root: Array
    noise: Array
    """The variance σ² of the noise."""

    def variance(self, arms: ArmSet) -> Array:
        return self.noise * squared_norms(arms, self.root)


@record
class RowUncertainty:
    """Independent rows of both factors, for tables too large for a joint covariance."""

    left: Factor
    right: Factor

    def variance(self, arms: ArmSet) -> Array:
        left, right = self.left, self.right
        left_cov, right_cov = (f.covariance.reshape(len(f.mean), -1) for f in (left, right))
        both = left_cov @ right_cov.T
        if isinstance(arms, EntryArms):
            rows = left_cov @ outers(right.mean, right.mean).T
            return (rows + outers(left.mean, left.mean) @ right_cov.T + both).ravel()

        def term(live: Array, index: Array) -> Array:
            a = arms.take(index)
            by_row, by_column = a @ right.mean, a.mT @ left.mean
            total = jnp.einsum("kis,ist,kit->k", by_row, left.covariance, by_row)
            total += jnp.einsum("kjs,jst,kjt->k", by_column, right.covariance, by_column)
            return jnp.zeros(len(arms), a.dtype).at[index].set(live * (total + jnp.sum(a**2 * both, (1, 2))))

        return chunked_sum(term, [jnp.arange(len(arms))], arms.dimension)


@record
class Widened:
    """The uncertainty of a fit, if that `applies`, plus an independent error in each cell."""

    fitted: "Uncertainty"
    applies: Array
    cells: Array
    """The variances of the cells' errors, shape (d1, d2)."""

    def variance(self, arms: ArmSet) -> Array:
        def term(live: Array, index: Array) -> Array:
            own = jnp.sum(arms.take(index) ** 2 * self.cells, (1, 2))
            return jnp.zeros(len(arms), own.dtype).at[index].set(live * own)

        is_cells = isinstance(arms, EntryArms)
        added = self.cells.ravel() if is_cells else chunked_sum(term, [jnp.arange(len(arms))], arms.dimension)
        return jnp.where(self.applies, self.fitted.variance(arms), 0) + added


Uncertainty: TypeAlias = JointUncertainty | RowUncertainty | Widened


def uncertainty(problem: LeastSquares, found: Solution) -> Uncertainty:
    """The uncertainty of the matrix that was `found`."""
    arms = problem.arms
    if is_table(arms):
        return RowUncertainty(found.left, found.right)
    left, right = found.left.mean, found.right.mean
    eye1, eye2 = (jnp.eye(d, dtype=arms.dtype) for d in arms.shape[1:])
    # The arms as seen by each factor: the two halves of the Jacobian.
    by_left, by_right = arms.transform(eye1, right), arms.transform(left, eye2)
    cross = by_left.gram(problem.counts, by_right)
    information = jnp.block([[by_left.gram(problem.counts), cross], [cross.T, by_right.gram(problem.counts)]])
    prior = block_diag(jnp.kron(found.left.prior, eye1), jnp.kron(eye2, found.right.prior))
    information += jnp.nan_to_num(found.variance) * prior
    # Trading one factor against the other changes no prediction, so any generalised inverse serves.
    scale = jnp.sqrt(jnp.where(jnp.diag(information) > 0, jnp.diag(information), 1))
    values, vectors = eigh(equilibrated(information, scale))
    keep = (jnp.arange(len(values)) >= len(values) - found.free) & (values > 0)
    root = (vectors * jnp.where(keep, jnp.where(keep, values, 1) ** -0.5, 0)).T / scale
    d_left = root[:, : left.size].reshape(len(root), -1, len(left)).mT
    d_right = root[:, left.size :].reshape(len(root), len(right), -1)
    change = d_left @ right.T + left @ d_right.mT
    return JointUncertainty(vec(change).T, found.variance)
