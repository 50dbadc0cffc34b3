"""The derivative of a low-rank least-squares solution in a subspace, by the implicit function theorem.

A stiff penalty on the singular values past the rank stands for the constraint. The stationarity condition is
then a spectral map of the coefficients, and JAX differentiates it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import precise
from lpa_jax.estimators.tally import Tally
from lpa_jax.estimators.tangent import SECOND_ORDER
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.linalg.spectral import spectral_map
from lpa_jax.linalg.vec import diagonal


def top_stiffness(dtype: Any) -> float:
    """The largest weight of the rank penalty, relative to the samples' curvature.

    At this weight the curvature keeps half its digits.
    """
    return float(jnp.finfo(dtype).eps) ** -0.5 / 4


def mean_curvature(gram: Array, absent: Array) -> Array:
    return jnp.maximum(diagonal(gram).sum() / jnp.sum(1 - absent), jnp.finfo(gram.dtype).tiny ** 0.5)


class InSpan(NamedTuple):
    """`½·Σ counts·(<A, Θ> − mean)² + penalty·‖X‖*`, where X is `Σ coefficients[j]·directions[j]`."""

    data: Tally
    """The samples, on arms of shape m×1 that measure the coefficients."""
    directions: Array
    penalty: Array


class Solved(NamedTuple):
    coefficients: Array
    rank: Array
    """The rank of X."""
    subgradient: Array
    """A subgradient of `penalty·‖X‖*`, or zero if the coefficients already balance the stiff penalty."""
    absent: Array
    """A mask of ones and zeros, with one where a coefficient is only padding."""


@jax.custom_jvp
def stationary_in_span(solved: Solved, problem: InSpan) -> Array:
    """Return the solved coefficients, and give them their derivative in `problem`."""
    return solved.coefficients


@stationary_in_span.defjvp
@precise
def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    solved, problem = primals
    gram = problem.data.arms.gram(problem.data.counts)
    weight = top_stiffness(gram.dtype) * mean_curvature(gram, solved.absent)

    def force(values: Array, parameters: tuple[Array, Array]) -> Array:
        rank, slope = parameters
        return jnp.where(jnp.arange(len(values)) < rank, slope, values)

    def descent(coefficients: Array, problem: InSpan) -> Array:
        matrix = jnp.tensordot(coefficients, problem.directions, 1) + solved.subgradient / weight
        held = weight * spectral_map(force, matrix, (solved.rank, problem.penalty / weight))[0]
        return problem.data.misfit(coefficients[:, None])[1][:, 0] - jnp.tensordot(problem.directions, held)

    at = solved.coefficients[:, 0]
    hessian = -jax.jacfwd(descent)(at, problem)
    root = cholesky_inverse_root((hessian + hessian.T) / 2 + jnp.diag(solved.absent))
    right_side = jax.jvp(lambda problem: descent(at, problem), (problem,), (tangents[1],))[1]
    coefficients = stationary_in_span(*primals)
    return coefficients, (root @ (root.T @ right_side))[:, None] * refuse_derivative(
        coefficients, SECOND_ORDER
    )
