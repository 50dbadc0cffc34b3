"""The derivatives of a `Fit` in its samples, at the rank that it chose."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import precise
from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.samples import Samples
from lpa_jax.linalg.refusals import refuse_derivative

T = TypeVar("T")

_NOT_OFFERED = "A {} fit has no derivative; use {}, or hold the samples fixed with lax.stop_gradient."


def refuse_derivative_of(kind: str, samples: Samples) -> Array:
    """Return 1, and raise if the samples are differentiated. `kind` is "robust" or "shrunk"."""
    message = _NOT_OFFERED.format(kind, "lowpopart" if kind == "robust" else "nuclear_least_squares")
    return refuse_derivative((samples.response, samples.arms), message)


def without_derivative(found: T, samples: Samples, kind: str) -> T:
    """Return `found`, and make a derivative in the samples raise an error."""
    one = refuse_derivative_of(kind, samples)
    return jax.tree.map(lambda leaf: leaf * one if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, found)


@jax.custom_jvp
def balancing_metric(arms: ArmSet) -> tuple[Array, Array]:
    """The second moments of balanced arms' rows and columns. They are I, but move with the arms."""
    _, d1, d2 = arms.shape
    return jnp.eye(d1, dtype=arms.dtype), jnp.eye(d2, dtype=arms.dtype)


@balancing_metric.defjvp
@precise
def _balancing_metric_jvp(primals: Any, tangents: Any) -> Any:
    (arms,), (change,) = primals, tangents
    return balancing_metric(arms), arms._change_of_balance(change)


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
