"""One-sample estimators and the matrix Catoni map.

ψ is odd, so the off-diagonal block of ψ of the dilation of `U S Vᵀ` is `U ψ(S) Vᵀ`. A one-sample estimator is
a residual times `H_k = unvec(Q⁻¹ vec(A_k))`, so all samples of an arm share their singular vectors.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._fusion import materialised
from lpa_jax._indexing import look_up
from lpa_jax._jax import BLOCK_ELEMENTS, chunked_sum, compiled
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.subspaces import as_matrix
from lpa_jax.design.inverse import DiagonalInverse, Inverse, KroneckerInverse
from lpa_jax.estimators.jumps import continuous_call
from lpa_jax.estimators.samples import (
    Samples,
    check_samples,
    counted,
    estimate_error,
    inverse_covariance,
    sum_by_arm,
)
from lpa_jax.families import require_gaussian
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.hermitian import embedded, unembedded
from lpa_jax.linalg.spectral import spectral_map, spectral_sum


def psi(x: Array) -> Array:
    """`sign(x)·log(1 + |x| + x²/2)`, written so that its derivative at zero is one."""
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    return sign * jnp.log1p(x * (sign + x / 2))


def _psi_of_values(values: Array, _: None) -> Array:
    return psi(values)


def catoni(matrices: ArrayLike) -> Array:
    """The matrix Catoni map: `ψ(x) = sign(x)·log(1 + |x| + x²/2)` on the singular values.

    This is the off-diagonal block of the paper's ψ of the dilation. It takes any batch (..., d1, d2), and its
    derivatives are finite at repeated and zero singular values.

    Examples:
        >>> round(float(lpa.catoni([[2]])[0, 0]), 3)  # log 5
        1.609
    """
    matrices = check.floats("matrices", matrices)
    if matrices.ndim < 2:
        raise ValueError(f"matrices has shape {matrices.shape}; pass an array of shape (..., d1, d2).")
    return _catoni(matrices)


@compiled()
def _catoni(matrices: Array) -> Array:
    return continuous_call(lambda: spectral_map(_psi_of_values, matrices, None)[0])


def one_sample_estimates(samples: Samples, pilot: ArrayLike | None = None) -> Array:
    """`(y_i − <pilot, A_i>)·unvec(Q⁻¹ vec(A_i))` for each sample, shape (n, d1, d2). Equation 2.

    Each is an unbiased estimate of `Θ* − pilot`. Those past `samples.size` are zero.

    Examples:
        >>> samples = lpa.Samples(lpa.arms.entries(1, 2), [0], [3], weights=[0.5, 0.5])
        >>> lpa.one_sample_estimates(samples).tolist()
        [[[6.0, 0.0]]]
    """
    check_samples(samples)
    require_gaussian(samples.family, "one_sample_estimates", "gl_lowpopart")
    n, arms = len(samples.index), samples.arms
    check.fits_in_memory(
        f"An array of {n:,} one-sample estimates", 3 * n * arms.dimension, arms.dtype, "use lowpopart"
    )
    estimates = _one_sample_estimates(samples, None if pilot is None else as_pilot(samples, pilot))
    if check.has_failed(estimates):
        raise estimate_error(samples)
    return estimates


@compiled()
def _one_sample_estimates(samples: Samples, pilot: Array | None) -> Array:
    directions = inverse_covariance(samples).solve(samples.arms.take(samples.index))
    errors = residuals(samples, pilot, counted(samples), (0, len(samples.index)))
    return errors.of(samples.index, samples.response)[:, None, None] * directions


def as_pilot(samples: Samples, pilot: ArrayLike) -> Array:
    return as_matrix("pilot", pilot, samples.arms).astype(samples.arms._matrix_dtype)


class Residuals(Node):
    """`scale·(response − expected[index])` for the samples in the range `window`.

    They are formed a block at a time, so no temporary grows with the number of samples.
    """

    index: Array
    response: Array
    expected: Array | None
    scale: Any
    window: tuple[Any, Any]

    def of(self, index: Array, response: Array) -> Array:
        return self.scale * (response if self.expected is None else response - look_up(self.expected, index))


def residuals(samples: Samples, pilot: Array | None, scale: Any, window: tuple[Any, Any]) -> Residuals:
    expected = None if pilot is None else samples.arms.values(pilot)
    return Residuals(samples.index, samples.response, expected, scale, window)


def catoni_sum(arms: ArmSet, inverse: Inverse, errors: Residuals) -> Array:
    """`Σ_i catoni(errors[i]·H[index[i]])`, in the cheapest way that the form of Q⁻¹ allows."""
    return continuous_call(lambda: _catoni_sum(arms, inverse, errors))


def _catoni_sum(arms: ArmSet, inverse: Inverse, errors: Residuals) -> Array:
    if isinstance(inverse, DiagonalInverse):
        return arms.combine(_per_arm(inverse.table.reshape(-1, 1), errors)[:, 0])
    if isinstance(inverse, KroneckerInverse):
        rows, columns = arms._sides()
        return _rank_one_sum(rows.flat @ inverse.rows, columns.flat @ inverse.columns, errors)
    if len(arms) < len(errors.index) and len(arms) * arms.dimension <= BLOCK_ELEMENTS:
        return _sum_of_maps(_per_arm, inverse.solve(arms.dense()), errors)

    def term(live: Array, index: Array, response: Array) -> Array:
        scaled = live * errors.of(index, response)
        return _sum_of_maps(_psi_of_values, scaled[:, None, None] * inverse.solve(arms.take(index)), None)

    return chunked_sum(term, [errors.index, errors.response], 8 * arms.dimension, errors.window)


def _sum_of_maps(function: Callable[[Array, Any], Array], matrices: Array, parameters: Any) -> Array:
    return unembedded(spectral_sum(function, embedded(matrices), parameters), jnp.iscomplexobj(matrices))


def _per_arm(values: Array, errors: Residuals) -> Array:
    """For each arm, `Σ ψ(error·values[arm])` over its samples. `values` has the shape (K, r)."""
    # One seed at a time, the table and the block of samples stay in the processor's cache.
    return one_by_one(_per_arm_in_one_lane, values, errors)


def _per_arm_in_one_lane(values: Array, errors: Residuals) -> Array:
    def term(index: Array, response: Array) -> Array:
        # Gathering and scattering are scalar loops. Kept apart from them, the logarithms are vectorised.
        scaled = materialised(errors.of(index, response)[:, None] * look_up(values, index))
        return materialised(psi(scaled.ravel())).reshape(scaled.shape)

    return sum_by_arm(term, [errors.response], arms=len(values), index=errors.index, window=errors.window)


def _rank_one_sum(left: Array, right: Array, errors: Residuals) -> Array:
    """The sum for `H = outer(left[i], right[j])`, whose one singular value needs no decomposition."""

    def lengths(vectors: Array) -> Array:
        squares = jnp.sum(vectors**2, axis=1)
        return jnp.sqrt(jnp.where(squares > 0, squares, 1))

    left_lengths, right_lengths = lengths(left), lengths(right)

    if len(left) * len(right) <= len(errors.index):
        sizes = jnp.outer(left_lengths, right_lengths)
        return left.T @ (_per_arm(sizes.reshape(-1, 1), errors).reshape(sizes.shape) / sizes) @ right

    def term(live: Array, index: Array, response: Array) -> Array:
        i, j = jnp.divmod(index, len(right))
        size = left_lengths[i] * right_lengths[j]
        return (left[i].T * (live * psi(errors.of(index, response) * size) / size)) @ right[j]

    return chunked_sum(term, [errors.index, errors.response], left.shape[1] + right.shape[1], errors.window)
