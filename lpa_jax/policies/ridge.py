"""Ridge regression on a tally, in balanced coordinates.

A prior is stated in the user's coordinates, where features may differ in size by many orders and carry
offsets. Only its root is carried over, so no sum of squares ever mixes those sizes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import only_if
from lpa_jax.arms.balance import Balance
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import floored_inverse_root
from lpa_jax.fitting.factors import least_squares, sweep_factors
from lpa_jax.linalg.kernels import cholesky_inverse_root, svd
from lpa_jax.linalg.vec import equilibrated, unvec, vec
from lpa_jax.policies.parts import Tally


class Evidence(NamedTuple):
    """A `Tally` with weights for counts."""

    counts: Array
    means: Array

    @property
    def sums(self) -> Array:
        return self.counts * self.means


def quick_inverse_root(arms: ArmSet, counts: Array, prior: Array) -> tuple[Array, Array]:
    """`floored_inverse_root`, by one Cholesky factor wherever that is accurate to a percent."""
    precision = arms.gram(counts) + prior.T @ prior
    scale = jnp.sqrt(jnp.diag(precision))
    root = cholesky_inverse_root(equilibrated(precision, scale))
    accurate = jnp.sum(root**2, axis=1).max() * jnp.finfo(root.dtype).eps < 0.003
    quick = root / scale[:, None], jnp.bool_(False)
    return only_if(~accurate, lambda: floored_inverse_root(arms, counts, prior), quick)


def ridge_mean(arms: ArmSet, tally: Tally | Evidence, prior: Array, root: Array, start: Array) -> Array:
    """The ridge estimate of `vec(Θ)`, for `V⁻¹ = root rootᵀ`. Steps from true residuals keep its digits."""

    def improve(_: Array, theta: Array) -> Array:
        pull = arms.combine(tally.counts * (tally.means - arms.values(unvec(theta, arms.shape))))
        return theta + root @ (root.T @ (vec(pull) - prior.T @ (prior @ theta)))

    return lax.fori_loop(0, 2, improve, start)


def low_rank_fit(
    balanced: Balance,
    tally: Tally | Evidence,
    start: Array,
    rank: int,
    ridge_root: Array,
    sweeps: Array | int,
) -> Array:
    """A rank-r fit by alternating sweeps from `start`, with the ridge `ridge_root²` on the user's Θ."""
    problem, active = least_squares(balanced.arms, tally.counts, tally.sums), jnp.ones(rank, start.dtype)
    penalty = ridge_root * balanced.rows.basis, balanced.columns.basis
    u, s, vt = svd(start)
    factors = (u * s)[:, :rank], vt[:rank].T
    left, right = lax.fori_loop(
        0, sweeps, lambda _, f: sweep_factors(problem, f[0], f[1], active, penalty), factors
    )
    return left @ right.T
