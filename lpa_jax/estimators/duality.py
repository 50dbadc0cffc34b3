"""The duality gap of nuclear-norm least squares, which unlike a gradient does not depend on the units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax.arms.whitening import floored_inverse_root
from lpa_jax.design.inverse import DenseInverse, DiagonalInverse, dense_inverse
from lpa_jax.estimators.tally import Tally
from lpa_jax.linalg.kernels import partial_svd
from lpa_jax.linalg.spectral import compose

_ROUNDING = 16
"""The rounding errors by which a fitted value may be off, and still count as exact."""


class InverseHessian(NamedTuple):
    """The inverse Hessian of the squared error on the span of the samples.

    `inverse` is `None` if too large.
    """

    inverse: DenseInverse | DiagonalInverse | None
    spans: Array

    def solve(self, descent_direction: Array) -> Array:
        return (
            jnp.full_like(descent_direction, jnp.nan)
            if self.inverse is None
            else self.inverse.solve(descent_direction)
        )


def inverse_hessian_of(data: Tally) -> InverseHessian:
    if data.arms._is_table:
        table = data.arms.combine(data.counts)
        return InverseHessian(DiagonalInverse(jnp.where(table > 0, 1 / table, 0)), jnp.all(table > 0))
    if data.arms._prefers_product:
        return InverseHessian(None, jnp.bool_(False))
    data.arms._check_gram_fits()
    root, floor_matters = floored_inverse_root(data.arms, data.counts)
    return InverseHessian(dense_inverse(root, data.arms), ~floor_matters)


def duality_gap(
    data: Tally, inverse_hessian: InverseHessian, penalty: Array, u: Array, s: Array, vt: Array
) -> Array:
    """The gap at `U diag(s) Vᵀ` as a share of the objective, from the better of two dual points."""
    matrix, kept = compose(u, s, vt), s > 0
    (squares, descent_direction), u, vt = data.misfit(matrix), u * kept, vt * kept[:, None]
    outside = descent_direction - u @ (u.T @ descent_direction)
    left, values, right = partial_svd(jnp.stack([descent_direction, outside - (outside @ vt.T) @ vt]))

    # The first dual point is the residuals, shrunk until they are feasible.
    share = jnp.where(values[0, 0] > penalty, penalty / values[0, 0], 1)
    shrunk = (1 - share) ** 2 * squares / 2 + penalty * s.sum() - share * jnp.sum(descent_direction * matrix)

    # The second is the residuals, corrected by least squares so that `descent_direction` becomes a
    # subgradient of the penalty.
    subgradient = penalty * u @ vt + compose(left[1], jnp.minimum(values[1], penalty), right[1])
    correction = inverse_hessian.solve(descent_direction - subgradient)
    corrected = data.counts @ data.arms.values(correction) ** 2 / 2
    gap = jnp.fmin(shrunk, jnp.where(inverse_hessian.spans | (penalty == 0), corrected, jnp.nan))

    # The part of the gap that rounding explains is ignored, unless the matrix itself is uncertain by over 1%.
    rounding = (_ROUNDING * jnp.finfo(s.dtype).eps) ** 2 * data.misfit(jnp.zeros_like(matrix))[0] / 2
    is_imprecise = inverse_hessian.spans & (jnp.linalg.norm(correction) > 0.01 * jnp.linalg.norm(s))
    gap = jnp.maximum(gap - jnp.where(is_imprecise, 0, rounding), 0)
    return jnp.where(gap == 0, 0, gap / (squares / 2 + penalty * s.sum()))
