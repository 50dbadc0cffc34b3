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

from lpa_jax._jax import precise
from lpa_jax.estimators.tally import Tally
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import compose

SECOND_ORDER = "fit and nuclear_least_squares have first derivatives only; take differences of the gradient."


@jax.custom_jvp
def stationary(matrix: Array, rank: Array, data: Tally, penalty: Array) -> Array:
    """Return the solution `matrix`, and give it its derivative in `data` and `penalty`."""
    return matrix


@stationary.defjvp
@precise
def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fixed, rank, data, penalty = primals
    descent_direction, d_descent = jax.jvp(lambda data: data.misfit(fixed)[1], (data,), (tangents[2],))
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

    normal = off_left(off_right(descent_direction))

    def hessian(direction: Array) -> Array:
        d = tangent(direction)
        core = u.T @ d @ vt.T
        # These two terms are the change of U Vᵀ, which is the gradient of the nuclear norm.
        norm_curvature = u @ ((core - core.T) / (s[:, None] + s)) @ vt
        norm_curvature += compose(off_left(d) @ vt.T, 1 / s, vt) + compose(u, 1 / s, u.T @ off_right(d))
        rank_curvature = normal @ d.T @ inverse + inverse @ d.T @ normal
        return tangent(data.hessian(d)) + penalty * norm_curvature - rank_curvature

    right_side = tangent(d_descent) - tangents[3] * (u @ vt)
    change = tangent(lax.custom_linear_solve(hessian, right_side, _solve, symmetric=True))
    matrix = stationary(*primals)
    return matrix, change * refuse_derivative(matrix, SECOND_ORDER)


def _solve(hessian: Callable[[Array], Array], right_side: Array) -> Array:
    """Solve by conjugate gradients.

    The result is NaN if it is not unique, or beyond the dtype's precision.
    """
    eps, unit = jnp.finfo(right_side.dtype).eps, unit_of(right_side)
    right_side /= unit
    change = cg(hessian, right_side, tol=16 * eps, maxiter=100 + 20 * right_side.size)[0]
    solved = jnp.linalg.norm(hessian(change) - right_side) <= eps**0.5 * jnp.linalg.norm(right_side)
    return jnp.where(solved, change * unit, jnp.nan)
