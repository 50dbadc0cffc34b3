"""A belief in the span of a few dense arms: the dense form, on K coordinates.

Those are scaled so that the isotropic prior on them gives the arms' means the same law as that on all of Θ.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from lpa_jax._jax import Scalar, compiled, precise
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.families import Family
from lpa_jax.linalg.kernels import qr
from lpa_jax.linalg.vec import unvec
from lpa_jax.parts import dense_belief
from lpa_jax.parts.arm_span import ArmSpan, span_of
from lpa_jax.parts.belief import Prior
from lpa_jax.parts.dense_belief import DenseBelief


class SpanBelief(DenseBelief):
    _span: ArmSpan
    _lift: tuple[Array, Array, Array]
    """For each coordinate, the Θ that the last prior expects if that one is one and the others are zero.

    The rows of the middle array are their `vec`, in the bases on either side of it.
    """

    @precise
    def update(self, prior: Prior | None = None, spread: Scalar = 1.0) -> Self:
        belief = self.replace(_lift=_isotropic_lift(self._span)) if prior is None else self
        return DenseBelief.update(belief, prior, spread)

    @precise
    def isotropic(self, rank: int) -> tuple[Array, Array, Array]:
        (mean, root, _), norm, span = self._isotropic, self._scales.norm, self._span
        k, p = len(mean), span.basis.dimension
        mean = span.basis.combine(_scale(span) * self._restored(mean)[:, 0])
        fitted, _ = span.low_rank_fit(
            self._evidence(),
            mean,
            rank=min(rank + self._learns_a_level, *self._sides),
            used=self.rank_for(rank),
            ridge_root=self._noise() * p**0.5 / norm,
            sweeps=2,
        )
        # Outside the span, each coordinate keeps its prior variance.
        in_span = jnp.sum((_scale(span) * self._coordinates.change @ root / norm) ** 2)
        return mean / norm, fitted / norm, (in_span + (p - k) / p) / p

    @property
    @precise
    def estimate(self) -> Array:
        left, lift, right = self._lift
        return left @ unvec(self._restored(self._posterior.mean)[:, 0] @ lift, self._sides) @ right.T

    @property
    def _sides(self) -> tuple[int, ...]:
        return self._span.basis.shape[1:]

    def _under(self, prior: Prior) -> tuple[Self, Array]:
        subspaces, variances = prior(self)
        deviations, scale = jnp.sqrt(variances), _scale(self._span)
        # The K coordinates have the prior covariance `rootᵀ root`.
        directions, root = qr((subspaces.rotated(self._span.basis.dense()) * (deviations / scale)).T)
        precision_root = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype)).T
        lift = subspaces.left, precision_root.T @ (directions.T * deviations), subspaces.right
        return self.replace(_lift=lift), precision_root


@compiled("family", fast_compile=True, in_parts=True)
def start(arms: ArmSet, noise: Scalar | None, norm: Scalar | None, family: Family) -> SpanBelief:
    span = span_of(arms)
    on_coordinates = dense_belief.start(DenseArms(_scale(span) * span.arms.vectors), noise, norm, family)
    return SpanBelief(**vars(on_coordinates), _span=span, _lift=_isotropic_lift(span))


def _scale(span: ArmSpan) -> float:
    """The norm of the Θ whose coordinates have unit length."""
    return (len(span.basis) / span.basis.dimension) ** 0.5


def _isotropic_lift(span: ArmSpan) -> tuple[Array, Array, Array]:
    left, right = (jnp.eye(d, dtype=span.basis.dtype) for d in span.basis.shape[1:])
    return left, _scale(span) * span.basis.flat, right
