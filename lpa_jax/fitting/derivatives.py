"""The derivatives of a least-squares `Fit` in its samples, at the rank that it chose."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import precise, replace
from lpa_jax.arms.balance import Balance
from lpa_jax.estimators.samples import Samples, counted, tally
from lpa_jax.estimators.tangent import Tallied, stationary
from lpa_jax.families import GAUSSIAN
from lpa_jax.fitting.result import Fit
from lpa_jax.linalg.refusals import refuse_derivative

_NOT_OFFERED = "A {} fit has no derivative; use {}, or hold the samples fixed with lax.stop_gradient."


def differentiable(found: Fit, samples: Samples, balanced: Balance, robust: bool, spans: bool | None) -> Fit:
    """`found`, which has no derivative, tied to the `samples` on balanced arms that it came from."""
    if robust or spans is False or samples.family is not GAUSSIAN:
        kind = "shrunk" if samples.family is GAUSSIAN else samples.family
        words = ("robust", "lowpopart") if robust else (kind, "nuclear_least_squares")
        one = refuse_derivative((samples.response, samples.arms), _NOT_OFFERED.format(*words))
        return jax.tree.map(lambda leaf: leaf * one if leaf.dtype == one.dtype else leaf, found)
    return _tied(found, samples, replace(balanced, arms=jax.lax.stop_gradient(balanced.arms)))


@jax.custom_jvp
def _tied(found: Fit, samples: Samples, balanced: Balance) -> Fit:
    return found


@_tied.defjvp
@precise
def _tied_jvp(primals: Any, tangents: Any) -> tuple[Fit, Fit]:
    found, samples, balanced = primals
    own = found._predictor
    unit = jnp.where(own.unit > 0, own.unit, 1)

    def matrix_and_squares(samples: Samples) -> tuple[Array, Array]:
        samples = replace(samples, response=samples.response / unit)
        matrix = stationary(own.matrix, found.rank, Tallied(samples.arms, *tally(samples)), 0 * unit)
        residuals = samples.response - samples.arms.values(own.matrix)[samples.index]
        return matrix, jnp.sum(residuals**2, where=counted(samples))

    (_, squares), changes = jax.jvp(matrix_and_squares, (samples,), (tangents[1],))
    d_own, d_squares = (change * jnp.where(found.shrunk, jnp.nan, 1).astype(unit.dtype) for change in changes)
    d_matrix = unit * balanced.restore(d_own)
    d_left, d_values, d_right = _triplet_changes(found, d_matrix)
    change = replace(
        tangents[0],
        matrix=d_matrix,
        left=d_left,
        singular_values=d_values,
        right=d_right,
        noise=d_squares * jnp.where(squares > 0, found.noise / (2 * squares), 0),
        _predictor=replace(tangents[0]._predictor, matrix=d_own),
    )
    return _tied(*primals), change


def _triplet_changes(found: Fit, d_matrix: Array) -> tuple[Array, Array, Array]:
    """First-order perturbation of the SVD. JAX's own rule would divide by the gaps between zero values."""
    u, v, s = found.left, found.right, found.singular_values
    kept = jnp.arange(len(s)) < found.rank
    pairs = kept[:, None] & kept & ~jnp.eye(len(s), dtype=bool)
    apart, together = jnp.where(pairs, 1 / (s - s[:, None]), 0), jnp.where(pairs, 1 / (s + s[:, None]), 0)
    core, inverse = u.T @ d_matrix @ v, jnp.where(kept, 1 / s, 0)
    shared, opposed = apart * (core + core.T) / 2, together * (core - core.T) / 2
    d_left = u @ (shared + opposed) + (d_matrix @ v - u @ core) * inverse
    d_right = v @ (shared - opposed) + (d_matrix.T @ u - v @ core.T) * inverse
    return d_left, jnp.diag(core), d_right
