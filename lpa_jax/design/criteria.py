"""The covariance of a design, and the paper's measure of its hardness."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import compiled
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.weights import ProductWeights, Weights, as_weights, flat
from lpa_jax.arms.whitening import span_error
from lpa_jax.design.inverse import InverseCovariance, invert
from lpa_jax.linalg.spectral import top_eigenvalue


def as_design(arms: Arms, weights: ArrayLike | ProductWeights) -> tuple[ArmSet, Weights]:
    """Checked arms and weights, both in the dtype of the arms."""
    arms = as_arms(arms)
    return arms, jax.tree.map(lambda w: w.astype(arms.dtype), as_weights(arms, weights))


def covariance(arms: Arms, weights: ArrayLike | ProductWeights) -> Array:
    """`Q = Σ weights[k]·vec(A_k) vec(A_k)ᵀ` with columns stacked, shape (d1·d2, d1·d2). Equation 1.

    The weights are used as given, so counts give the information matrix.

    Examples:
        >>> lpa.covariance(lpa.arms.entries(1, 2), [0.25, 0.75]).tolist()
        [[0.25, 0.0], [0.0, 0.75]]
    """
    arms, weights = as_design(arms, weights)
    arms._check_gram_fits()
    return _covariance(arms, weights)


@compiled()
def _covariance(arms: ArmSet, weights: Weights) -> Array:
    return arms.gram(flat(weights))


def inverse_covariance(arms: Arms, weights: ArrayLike | ProductWeights) -> InverseCovariance:
    """The inverse of `covariance(arms, weights)`, without forming it where the arms have structure.

    Examples:
        >>> lpa.inverse_covariance(lpa.arms.entries(1, 2), [0.5, 0.25]).solve([[1, 1]]).tolist()
        [[2.0, 4.0]]
    """
    arms, weights = as_design(arms, weights)
    inverse = _invert(arms, weights)
    if any(map(check.has_failed, jax.tree.leaves(inverse))):
        raise span_error(arms, weights)
    return inverse


@compiled()
def _invert(arms: ArmSet, weights: Weights) -> InverseCovariance:
    return invert(arms, weights)


def hardness(arms: Arms, weights: ArrayLike | ProductWeights) -> Array:
    """The hardness B(Q) of a design: the largest eigenvalue of the two partial traces of Q⁻¹.

    Cut Q⁻¹ into d2×d2 blocks of size d1×d1. Then

        B(Q) = max(λmax(Σ_j block[j, j]), λmax([trace block[i, j]]_ij))

    LowPopArt's error from n samples scales as `√(B/n)`. The weights are used as given. Differentiable once
    in both arguments; where the top eigenvalue is multiple, the gradient is the mean over its eigenspace.

    Examples:
        >>> round(float(lpa.hardness(lpa.arms.entries(2, 3), np.full(6, 1 / 6))), 1)
        18.0
    """
    return _evaluate(arms, weights, None)


def smooth_hardness(arms: Arms, weights: ArrayLike | ProductWeights, order: int = 64) -> Array:
    """A smooth, convex stand-in for `hardness`, with derivatives of every order.

    It is the `order`-norm of the eigenvalues whose maximum is B, so it lies between B and
    `(d1 + d2)^(1/order)·B`.

    Examples:
        >>> round(float(lpa.smooth_hardness(lpa.arms.entries(2, 3), np.full(6, 1 / 6))), 1)
        18.2
    """
    return _evaluate(arms, weights, check.whole("order", order))


def _evaluate(arms: Arms, weights: ArrayLike | ProductWeights, order: int | None) -> Array:
    arms, weights = as_design(arms, weights)
    value = _hardness(arms, weights, order)
    if check.has_failed(value):
        raise span_error(arms, weights)
    return value


@compiled("order")
def _hardness(arms: ArmSet, weights: Weights, order: int | None) -> Array:
    blocks = invert(arms, weights).traces(arms.shape)
    if order is None:
        return top_eigenvalue(blocks)
    top = top_eigenvalue(lax.stop_gradient(blocks))  # The norm is homogeneous, so this scale cancels.
    powers = [
        jnp.sum((b / top) ** order) if b.ndim == 1 else jnp.trace(jnp.linalg.matrix_power(b / top, order))
        for b in blocks
    ]
    repeats = 1 + arms._is_complex
    return top * ((powers[0] + powers[1]) / repeats) ** (1 / order)
