"""The derivatives of a `Fit` in its samples, at the rank that it chose."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import precise, replace
from lpa_jax.arms.balance import Balance
from lpa_jax.estimators.likelihood import Likelihood
from lpa_jax.estimators.samples import Samples, counted, tally
from lpa_jax.estimators.tangent import Tallied, stationary
from lpa_jax.families import GAUSSIAN
from lpa_jax.fitting.result import Fit
from lpa_jax.fitting.scoring import deviance, prior_events
from lpa_jax.fitting.uncertainty import Widened
from lpa_jax.linalg.refusals import refuse_derivative, with_slope

_NOT_OFFERED = "A {} fit has no derivative; use {}, or hold the samples fixed with lax.stop_gradient."


def without_derivative(found: Fit, samples: Samples, kind: str) -> Fit:
    """Return `found`, and make a derivative in the samples raise an error. `kind` is "robust" or "shrunk"."""
    message = _NOT_OFFERED.format(kind, "lowpopart" if kind == "robust" else "nuclear_least_squares")
    one = refuse_derivative((samples.response, samples.arms), message)
    return jax.tree.map(lambda leaf: leaf * one if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, found)


def differentiable(found: Fit, samples: Samples, trials: Array | None, balanced: Balance) -> Fit:
    """Return `found`, and give it its derivative in the `samples`, whose arms are balanced."""
    own = found._predictor
    data = working_problem(samples, trials, own.matrix, own.unit, prior_events(samples.arms.shape))
    slope = jnp.where(found.shrunk, jnp.nan, 1).astype(own.unit.dtype)
    tied = stationary(own.matrix, found.rank, data, 0 * slope)
    if isinstance(own.uncertainty, Widened):  # The pooled rate may have replaced the fitted pattern.
        pooled = Likelihood(samples.arms, *tally(samples, trials), samples.family).pooled
        tied = jnp.where(own.uncertainty.applies, tied, samples.family.link(pooled))
    moving = with_slope(own.matrix, tied, slope)
    matrix = with_slope(found.matrix, lax.stop_gradient(balanced).restore(moving), own.unit)
    left, values, right = with_perturbation(
        (found.left, found.singular_values, found.right), matrix, found.rank
    )
    return replace(
        found,
        matrix=matrix,
        left=left,
        singular_values=values,
        right=right,
        noise=noise_of(found.noise, samples, moving, own.unit),
        _predictor=replace(own, matrix=moving),
    )


def working_problem(
    samples: Samples, trials: Array | None, matrix: Array, unit: Array, events: float
) -> Tallied:
    """The least-squares problem that has the fit's gradient and curvature at `matrix`, in the fit's units."""
    if samples.family is GAUSSIAN:
        return Tallied(samples.arms, *tally(replace(samples, response=samples.response / _nonzero(unit))))
    data = deviance(Likelihood(samples.arms, *tally(samples, trials), samples.family), events).data
    return data.linearised(data.values(matrix))


def noise_of(measured: Array, samples: Samples, matrix: Array, unit: Array) -> Array:
    """`Fit.noise`, with its derivative. `measured` is its value for Gaussian responses."""
    eta, live = samples.arms.values(matrix), counted(samples)
    if samples.family is not GAUSSIAN:
        return jnp.sqrt(jnp.mean(samples.family.slope(unit * eta)[samples.index], where=live))
    squares = jnp.sum((samples.response / _nonzero(unit) - eta[samples.index]) ** 2, where=live)
    return with_slope(
        measured, squares, lax.stop_gradient(jnp.where(squares > 0, measured / (2 * squares), 0))
    )


def _nonzero(unit: Array) -> Array:
    return jnp.where(unit > 0, unit, 1)


@jax.custom_jvp
def with_perturbation(
    triplets: tuple[Array, Array, Array], matrix: Array, rank: Array
) -> tuple[Array, Array, Array]:
    """Return the singular triplets U, s and V of `matrix`, and give them their derivative in it.

    Their columns past the `rank` must be zero.
    """
    return triplets


@with_perturbation.defjvp
@precise
def _perturbation_jvp(primals: Any, tangents: Any) -> Any:
    """First-order perturbation of the SVD. JAX's own rule would divide by the gaps between zero values."""
    (u, s, v), rank, change = with_perturbation(*primals), primals[2], tangents[1]
    v, kept = v.conj(), jnp.arange(len(s)) < rank
    pairs = kept[:, None] & kept & ~jnp.eye(len(s), dtype=bool)
    # The vectors of a repeated value, as in a skew matrix, are taken not to rotate among themselves.
    distinct = pairs & (jnp.abs(s - s[:, None]) > 64 * jnp.finfo(s.dtype).eps * s[0])
    inverse_gaps, inverse_sums = (
        jnp.where(distinct, 1 / (s - s[:, None]), 0),
        jnp.where(pairs, 1 / (s + s[:, None]), 0),
    )
    core, inverse = u.conj().T @ change @ v, jnp.where(kept, 1 / s, 0)
    shared, opposed = inverse_gaps * (core + core.conj().T) / 2, inverse_sums * (core - core.conj().T) / 2
    d_left = u @ (shared + opposed) + (change @ v - u @ core) * inverse
    d_right = v @ (shared - opposed) + (change.conj().T @ u - v @ core.conj().T) * inverse
    return (u, s, v.conj()), (d_left, jnp.diag(core).real, d_right.conj())
