"""The duality gap of nuclear-norm least squares, which unlike a gradient does not depend on the units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax.arms.sets import EntryArms, PairArms
from lpa_jax.arms.whitening import DENSE_LIMIT, floored_inverse_root
from lpa_jax.design.inverse import DenseInverse, DiagonalInverse, dense_inverse
from lpa_jax.estimators.tangent import Tallied
from lpa_jax.linalg.kernels import partial_svd
from lpa_jax.linalg.spectral import compose

_ROUNDING = 16
"""The rounding errors by which a fitted value may be off, and still count as exact."""


class Metric(NamedTuple):
    """The inverse Hessian of the squared error on the span of the samples. `None` if it is too large."""

    inverse: DenseInverse | DiagonalInverse | None
    spans: Array

    def solve(self, pull: Array) -> Array:
        return jnp.full_like(pull, jnp.nan) if self.inverse is None else self.inverse.solve(pull)


def metric_of(data: Tallied) -> Metric:
    if isinstance(data.arms, EntryArms):
        table = data.arms.combine(data.counts)
        return Metric(DiagonalInverse(jnp.where(table > 0, 1 / table, 0)), jnp.all(table > 0))
    if isinstance(data.arms, PairArms) and data.arms.dimension > DENSE_LIMIT:
        return Metric(None, jnp.bool_(False))
    root, floor_matters = floored_inverse_root(data.arms, data.counts)
    return Metric(dense_inverse(root, data.arms), ~floor_matters)


def duality_gap(data: Tallied, metric: Metric, penalty: Array, u: Array, s: Array, vt: Array) -> Array:
    """The gap at `U diag(s) Vᵀ` as a share of the objective, from the better of two dual points."""
    matrix, kept = compose(u, s, vt), s > 0
    (squares, pull), u, vt = data.misfit(matrix), u * kept, vt * kept[:, None]
    outside = pull - u @ (u.T @ pull)
    left, values, right = partial_svd(jnp.stack([pull, outside - (outside @ vt.T) @ vt]))

    # The residuals, shrunk until they are feasible.
    share = jnp.where(values[0, 0] > penalty, penalty / values[0, 0], 1)
    shrunk = (1 - share) ** 2 * squares / 2 + penalty * s.sum() - share * jnp.sum(pull * matrix)

    # The residuals, less the least-squares fit of what keeps `pull` from being a subgradient.
    subgradient = penalty * u @ vt + compose(left[1], jnp.minimum(values[1], penalty), right[1])
    correction = metric.solve(pull - subgradient)
    corrected = data.counts @ data.arms.values(correction) ** 2 / 2
    gap = jnp.fmin(shrunk, jnp.where(metric.spans | (penalty == 0), corrected, jnp.nan))

    # Rounding excuses a gap only while it leaves the matrix itself well determined.
    rounding = (_ROUNDING * jnp.finfo(s.dtype).eps) ** 2 * data.misfit(jnp.zeros_like(matrix))[0] / 2
    blurred = metric.spans & (jnp.linalg.norm(correction) > 0.01 * jnp.linalg.norm(s))
    gap = jnp.maximum(gap - jnp.where(blurred, 0, rounding), 0)
    return jnp.where(gap == 0, 0, gap / (squares / 2 + penalty * s.sum()))
