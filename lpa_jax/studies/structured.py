"""Instances whose Θ* lies in a subspace."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import precise
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.structured import pauli, subspace
from lpa_jax.linalg.hermitian import embedded, unembedded
from lpa_jax.linalg.kernels import svd
from lpa_jax.studies.description import Problem

_PROJECTIONS = 300


@precise
def structured_instance(key: Array, problem: Problem, dtype: str) -> tuple[ArmSet, Array | None]:
    """Sketches of a covariance, Pauli measurements of a state, or duels, whose Θ* is left to `theta_in`."""
    assert problem.shape is not None
    (d, other), (for_arms, for_theta) = problem.shape, jax.random.split(key)
    if d != other or d < 2:
        raise ValueError(
            f"{problem.arms} arms are square and at least 2×2, but problem.shape is [{d}, {other}]."
        )
    rank = check.rank(problem.rank, (d, d))
    if problem.arms == "duels":
        if rank % 2:
            raise ValueError(f"problem.rank is {rank}, but the skew Θ* of duels has an even rank.")
        pairs = itertools.combinations(np.eye(d, dtype=dtype), 2)
        return subspace(np.array([np.outer(a, b) - np.outer(b, a) for a, b in pairs])), None
    if problem.arms == "pauli":
        if d & (d - 1):
            raise ValueError(f"Pauli arms have a side of 2^qubits, but problem.shape is [{d}, {d}].")
        arms, default = pauli(d.bit_length() - 1, dtype), 1 / rank
    else:
        needed = d * (d + 1) // 2
        if (count := problem.count or 4 * needed) < needed:
            raise ValueError(f"problem.count is {count}, and {needed} sketches are needed to span. Raise it.")
        sketches = jax.random.normal(for_arms, (count, d), dtype) / d**0.5
        arms, default = subspace(sketches[:, :, None] * sketches[:, None, :]), rank**-0.5
    vectors = jnp.linalg.qr(jax.random.normal(for_theta, (d, rank), arms._matrix_dtype))[0]
    return arms, vectors * _spectrum(problem, default, dtype) @ vectors.conj().T


@precise
def theta_in(key: Array, arms: ArmSet, problem: Problem) -> Array:
    """A matrix of the subspace with the problem's singular values, by alternating projections.

    One step is enough for the spaces of all symmetric, skew or Hermitian matrices. If none is found, `Bandit`
    makes it NaN.
    """
    spectrum = _spectrum(problem, check.rank(problem.rank, arms.shape) ** -0.5, arms.dtype)
    spectrum = jnp.repeat(spectrum, 1 + arms._is_complex)

    def step(_: Array, matrix: Array) -> Array:
        u, _, vt = svd(embedded(arms._projected(matrix)))
        return unembedded(u[:, : len(spectrum)] * spectrum @ vt[: len(spectrum)], arms._is_complex)

    return lax.fori_loop(
        0, _PROJECTIONS, step, arms._from_real(jax.random.normal(key, arms.shape[1:], arms.dtype))
    )


def _spectrum(problem: Problem, default: float, dtype: Any) -> Array:
    given = np.full(problem.rank, default) if problem.singular_values is None else problem.singular_values
    return jnp.sort(check.nonnegative("singular_values", given, problem.rank).astype(dtype), descending=True)
