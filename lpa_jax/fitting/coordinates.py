"""The balanced coordinates of a fit, in which its size and its singular values have no unit.

Balancing has no derivative. So each metric here is I, and has the derivative that balancing anew would give.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.derivatives import with_perturbation
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.refusals import with_slope

Metric: TypeAlias = tuple[Array, Array] | None
"""R and C, such that a matrix Θ has the squared size `tr(R Θ C Θᵀ)`. A table needs none."""
Triplets: TypeAlias = tuple[Array, Array, Array]


class AllMatrices(NamedTuple):
    metric: Metric

    def triplets(self, matrix: Array, cut: Cut) -> Triplets:
        """U, s and V of the cut's `matrix`, with its derivative, and with zeros past its directions."""
        scaled, right = cut.factors
        values, kept = jnp.linalg.norm(scaled, axis=0), jnp.arange(right.shape[1]) < cut.directions
        fixed = scaled * kept / nonzero(values), values * kept, right * kept
        return with_perturbation(fixed, _times(matrix, self.metric, 0.5), cut.directions)

    def restored(self, matrix: Array) -> Array:
        """A matrix that was made of the triplets, in the cut's own terms."""
        return _times(matrix, self.metric, -0.5)


class Coefficients(NamedTuple):
    """The same for the coefficients in a subspace."""

    span: SpanBalance
    sides: Metric
    """The metric of its matrices."""

    @property
    def metric(self) -> tuple[Array, Array]:
        directions = _times(self.span.directions, self.sides, 0.5)
        eye = jnp.eye(len(directions), dtype=directions.dtype)
        return with_slope(eye, jnp.tensordot(directions, directions, ((1, 2), (1, 2))), eye[0, 0]), eye[
            :1, :1
        ]

    def triplets(self, coefficients: Array, cut: Cut) -> Triplets:
        matrix = _times(jnp.tensordot(coefficients[:, 0], self.span.directions, 1), self.sides, 0.5)
        (u, s, vt), count = svd(lax.stop_gradient(matrix)), cut.rank * self.span.copies()
        kept = jnp.arange(len(s)) < count
        return with_perturbation((u * kept, s * kept, vt.T * kept), matrix, count)

    def restored(self, matrix: Array) -> Array:
        products = jnp.tensordot(_times(self.span.directions, self.sides, 0.5), matrix, 2)
        return _times(products[:, None], self.metric, -1)


Coordinates: TypeAlias = AllMatrices | Coefficients


def _times(matrix: Array, metric: Metric, power: float) -> Array:
    """`R^power @ matrix @ C^power`, to first order about I."""
    if metric is None:
        return matrix
    return matrix + power * ((metric[0] @ matrix - matrix) + (matrix @ metric[1] - matrix))
