"""Least squares for `Θ = left @ right.T`, one factor at a time, on sufficient statistics."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.tally import Tally
from lpa_jax.linalg.kernels import cholesky_inverse_root, qr, solve_definite, svd

_SMALL_TABLE = 256


def is_large_table(arms: ArmSet) -> bool:
    """Whether these are the cells of a large table, where each row of a factor is solved separately."""
    return arms._is_table and arms.dimension > _SMALL_TABLE


class LeastSquares(Tally):
    """The squared error of a matrix on the samples, and its curvature in either factor.

    The rows of a factor fall into groups that the samples do not couple: one for each row of a table, and
    otherwise one in all. Second moments of a factor have shape (groups, m·r, m·r), for m rows in a group.
    """

    gram_factors: tuple[Array, ...]
    """The Gram matrix as a product.

    It maps second moments of the right factor to the curvature in the left.
    """

    def grouped(self, factor: Array) -> Array:
        """Reshape a factor from (d, r) to (groups, m·r)."""
        return factor if is_large_table(self.arms) else factor.reshape(1, -1)

    def square(self, factor: Array) -> Array:
        """The second moments of a factor that is known exactly."""
        rows = self.grouped(factor)
        return rows[:, :, None] * rows[:, None, :]

    def curvature(self, side: int, moments: Array, rank: int) -> Array:
        """The normal matrices of the left (0) or right (1) factor, given second moments of the other."""
        m = moments.shape[-1] // rank
        pairs = moments.reshape(-1, m, rank, m, rank).swapaxes(2, 3).reshape(-1, rank * rank)
        gram_factors = [factor.T for factor in self.gram_factors] if side else reversed(self.gram_factors)
        pairs = functools.reduce(lambda product, factor: factor @ product, gram_factors, pairs)
        m = 1 if is_large_table(self.arms) else self.arms.shape[1 + side]
        return pairs.reshape(-1, m, m, rank, rank).swapaxes(2, 3).reshape(-1, m * rank, m * rank)


def factored(data: Tally) -> LeastSquares:
    """The tally's least-squares problem, with its Gram matrix arranged for the factors."""
    arms, counts = data.arms, data.counts
    gram_factors = (arms.combine(counts),) if is_large_table(arms) else arms._gram_by_sides(counts)
    return LeastSquares(arms, counts, data.means, gram_factors)


def with_jitter(normal: Array) -> Array:
    """Add jitter to normal matrices, so that rounding cannot make them indefinite.

    A zero row gets a unit pivot.
    """
    size = normal.shape[-1]
    jitter = jnp.where(normal > 0, 4 * size * jnp.finfo(normal.dtype).eps * normal, 1)
    return normal + jnp.where(jnp.eye(size, dtype=bool), jitter, 0)


def sweep_factors(
    problem: LeastSquares, left: Array, right: Array, active: Array, ridge: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Solve for `left`, then `right`, in the leading columns that are `active`.

    `ridge` is a pair of matrices, which add `‖ridge[0] @ Θ @ ridge[1].T‖²` to the squared error.
    """
    left, right = solve_factor(problem, 0, left, right, active, ridge)
    right, left = solve_factor(problem, 1, right, left, active, ridge)
    return left, right


def solve_factor(
    problem: LeastSquares,
    side: int,
    own: Array,
    other: Array,
    active: Array,
    ridge: tuple[Array, Array] | None,
) -> tuple[Array, Array]:
    """Solve for the left (0) or right (1) factor. Returns it, and an orthonormal basis of the other."""
    basis, triangle = qr(other)
    basis, own = basis * active, own @ triangle.T * active
    # A step from the true residual, and not a fresh solve, keeps float32 accurate on hard arms.
    descent_direction = problem.misfit(basis @ own.T if side else own @ basis.T)[1]
    descent_direction = (descent_direction.T if side else descent_direction) @ basis
    normal = problem.curvature(side, problem.square(basis), len(active))
    if ridge is not None:
        own_ridge, other_ridge = ridge[side], ridge[1 - side] @ basis
        descent_direction -= own_ridge.T @ (own_ridge @ own @ other_ridge.T) @ other_ridge
        rows = own_ridge.T @ own_ridge  # in a table it is diagonal, and each row is a group
        normal += jnp.kron(
            jnp.diag(rows)[:, None, None] if is_large_table(problem.arms) else rows,
            other_ridge.T @ other_ridge,
        )
    return own + solve_definite(with_jitter(normal), problem.grouped(descent_direction)[..., None]).reshape(
        own.shape
    ), basis


def singular_triplets(left: Array, right: Array, rank: Array) -> tuple[Array, Array, Array]:
    """The top `rank` singular triplets of `left @ right.T`, padded with zeros."""
    (q_left, r_left), (q_right, r_right) = qr(left), qr(right)
    u, s, vt = svd(r_left @ r_right.T)
    keep = jnp.arange(len(s)) < rank
    return q_left @ u * keep, jnp.where(jnp.isnan(s), s, s * keep), q_right @ vt.T * keep


class Solution(NamedTuple):
    """A fitted `left @ right.T`, of which the top `rank` singular directions are kept."""

    left: Array
    right: Array
    rank: Array
    variance: Array
    """σ²."""
    parameters: Array
    """Their effective number."""
    converged: Array


def inverted(normal: Array) -> Array:
    """The inverses of normal matrices."""
    root = cholesky_inverse_root(with_jitter(normal))
    return root @ root.mT
