"""The derivative of a least-squares solution at its rank, by the implicit function theorem.

Among the matrices of its rank, the solution `U S Vᵀ` is a stationary point of
`½·Σ counts·(<A, Θ> − mean)² + penalty·‖Θ‖*`. A change in the data moves it within the tangent space, by the
inverse Hessian there. Conjugate gradients apply that inverse, so no p×p matrix is formed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from lpa_jax._jax import precise, record
from lpa_jax.arms.sets import ArmSet
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import compose

SECOND_ORDER = "fit and nuclear_least_squares have first derivatives only; take differences of the gradient."


@record
class Tallied:
    """Each arm's number of samples and sum of responses."""

    arms: ArmSet
    counts: Array
    sums: Array

    def misfit(self, matrix: Array) -> tuple[Array, Array]:
        """The squared error less its constant within-arm part, and minus half its gradient."""
        excess = self.sums - self.counts * self.arms.values(matrix)
        return jnp.sum(excess**2 / jnp.where(self.counts > 0, self.counts, 1)), self.arms.combine(excess)

    def hessian(self, direction: Array) -> Array:
        return self.arms.combine(self.counts * self.arms.values(direction))


@jax.custom_jvp
def stationary(matrix: Array, rank: Array, data: Tallied, penalty: Array) -> Array:
    """`matrix`, a solution that has no derivative, with the derivative that `data` and `penalty` give it."""
    return matrix


@stationary.defjvp
@precise
def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fixed, rank, data, penalty = primals
    pull, d_pull = jax.jvp(lambda data: data.misfit(fixed)[1], (data,), (tangents[2],))
    u, s, vt = svd(fixed)
    kept = jnp.arange(len(s)) < rank
    u, s, vt = u * kept, jnp.where(kept, s, 1), vt * kept[:, None]
    inverse = compose(u, 1 / s, vt)

    def off_left(matrix: Array) -> Array:
        return matrix - u @ (u.T @ matrix)

    def off_right(matrix: Array) -> Array:
        return matrix - (matrix @ vt.T) @ vt

    def tangent(matrix: Array) -> Array:
        return matrix - off_left(off_right(matrix))

    normal = off_left(off_right(pull))

    def hessian(direction: Array) -> Array:
        d = tangent(direction)
        core = u.T @ d @ vt.T
        turning = u @ ((core - core.T) / (s[:, None] + s)) @ vt  # with the next line, the change of U Vᵀ
        turning += compose(off_left(d) @ vt.T, 1 / s, vt) + compose(u, 1 / s, u.T @ off_right(d))
        bending = normal @ d.T @ inverse + inverse @ d.T @ normal
        return tangent(data.hessian(d)) + penalty * turning - bending

    push = tangent(d_pull) - tangents[3] * (u @ vt)
    change = tangent(lax.custom_linear_solve(hessian, push, _solve, symmetric=True))
    matrix = stationary(*primals)
    return matrix, change * refuse_derivative(matrix, SECOND_ORDER)


def _solve(hessian: Callable[[Array], Array], push: Array) -> Array:
    """NaN where the solution is not unique, or the dtype cannot resolve it."""
    eps, unit = jnp.finfo(push.dtype).eps, unit_of(push)
    push /= unit
    change = cg(hessian, push, tol=16 * eps, maxiter=100 + 20 * push.size)[0]
    solved = jnp.linalg.norm(hessian(change) - push) <= eps**0.5 * jnp.linalg.norm(push)
    return jnp.where(solved, change * unit, jnp.nan)
