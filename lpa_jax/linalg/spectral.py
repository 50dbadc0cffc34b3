"""Functions of singular values and eigenvalues, with derivatives that are finite at repeated values.

JAX's own rules for `svd` and `eigh` divide by differences of the values, and a low-rank matrix always has
repeated zeros. The rules here use divided differences instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import precise
from lpa_jax.linalg.kernels import eigh, eigvalsh, partial_svd, svd
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.linalg.sums import total

_WRITTEN_OUT = 8
NOT_SMOOTH = "hardness is not smooth, so it has first derivatives only; use smooth_hardness for second ones."


def compose(u: Array, s: Array, vt: Array) -> Array:
    """`U diag(s) Vᵀ`. Written out, tiny products fuse into one loop."""
    scaled = u * s[..., None, :]
    if max(u.shape[-2], vt.shape[-1]) > _WRITTEN_OUT:
        return scaled @ vt
    return total(scaled[..., None] * vt[..., None, :, :], axis=-2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@precise
def spectral_map(
    function: Callable[[Array, Any], Array], matrices: Array, parameters: Any
) -> tuple[Array, Array]:
    """`U diag(f) Vᵀ` and `f = function(s, parameters)`, for a function of each value that maps 0 to 0."""
    u, s, vt = partial_svd(matrices)
    f = function(s, parameters)
    return compose(u, f, vt), f


@spectral_map.defjvp
@precise
def _spectral_map_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    (matrices, parameters), (d_matrices, d_parameters) = primals, tangents
    u, s, vt = svd(matrices)
    f, slope = jax.jvp(lambda s: function(s, parameters), (s,), (jnp.ones_like(s),))
    d_f = jax.jvp(lambda p: function(s, p), (parameters,), (d_parameters,))[1]

    # Between values nearer than eps^(1/3), the mean of the slopes is more accurate than the divided
    # difference.
    eps = jnp.finfo(s.dtype).eps
    zero = 8 * eps * s[..., :1]
    s_i, s_j, f_i, f_j = s[..., :, None], s[..., None, :], f[..., :, None], f[..., None, :]
    mean_slope = (slope[..., :, None] + slope[..., None, :]) / 2
    same_side = (f_i == 0) == (f_j == 0)  # This is false across a threshold, where the function jumps.
    near = zero[..., None] + same_side * eps ** (1 / 3) * (s_i + s_j) / 2
    symmetric = _ratio(f_i - f_j, s_i - s_j, near, mean_slope)
    skew = _ratio(f_i + f_j, s_i + s_j, zero[..., None], mean_slope)
    outside = _ratio(f, s, zero, slope)

    d_left, d_right = d_matrices @ vt.mT, u.mT @ d_matrices
    inner = u.mT @ d_left
    core = symmetric * (inner + inner.mT) / 2 + skew * (inner - inner.mT) / 2
    tangent = (
        u @ core @ vt
        + compose(u, d_f, vt)
        + compose(d_left - u @ inner, outside, vt)
        + compose(u, outside, d_right - inner @ vt)
    )
    return (compose(u, f, vt), f), (tangent, d_f + slope * jnp.diagonal(inner, axis1=-2, axis2=-1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@precise
def spectral_sum(function: Callable[[Array, Any], Array], matrices: Array, parameters: Any) -> Array:
    """The sum of `spectral_map` over a batch (K, d1, d2), as one matrix product."""
    u, s, vt = partial_svd(matrices)
    left = u.swapaxes(0, 1).reshape(u.shape[1], -1) * function(s, parameters).ravel()
    return left @ vt.reshape(s.size, -1)


@spectral_sum.defjvp
def _spectral_sum_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (mapped, _), (change, _) = _spectral_map_jvp(function, primals, tangents)
    return mapped.sum(axis=0), change.sum(axis=0)


def _ratio(top: Array, bottom: Array, near: Array, limit: Array) -> Array:
    close = jnp.abs(bottom) <= near
    return jnp.where(close, limit, top / jnp.where(close, 1, bottom))


def eigenvalues(block: Array) -> Array:
    """The eigenvalues of a symmetric matrix. Here and below, a vector stands for a diagonal matrix."""
    return block if block.ndim == 1 else eigvalsh(block)


def eigen_map(
    function: Callable[[list[Array]], Sequence[Array]], blocks: Sequence[Array]
) -> tuple[Array, ...]:
    """Replace the eigenvalues of all blocks, seen together, by `function` of them. Not differentiable."""
    pairs = [(b, None) if b.ndim == 1 else eigh(b) for b in blocks]
    values = function([value for value, _ in pairs])
    return tuple(f if v is None else compose(v, f, v.T) for f, (_, v) in zip(values, pairs, strict=True))


def largest(arrays: Sequence[Array]) -> Array:
    """The largest entry in any of the arrays."""
    return functools.reduce(jnp.maximum, [array.max() for array in arrays])


def inner(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """The inner product of two block-diagonal matrices."""
    return functools.reduce(jnp.add, [jnp.sum(x * y) for x, y in zip(a, b, strict=True)])


@jax.custom_jvp
def top_eigenvalue(blocks: tuple[Array, ...]) -> Array:
    """λmax over the blocks. At a multiple eigenvalue its derivative is the mean over the eigenspace."""
    return largest([eigenvalues(block) for block in blocks])


@top_eigenvalue.defjvp
@precise
def _top_eigenvalue_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    top = top_eigenvalue(*primals)

    def share(values: list[Array]) -> list[Array]:
        tied = [v >= largest(values) * (1 - 32 * jnp.finfo(v.dtype).eps) for v in values]
        return [t.astype(top.dtype) / sum(t.sum(dtype=top.dtype) for t in tied) for t in tied]

    projector = eigen_map(share, lax.stop_gradient(primals[0]))
    return top, inner(projector, tangents[0]) * refuse_derivative(top, NOT_SMOOTH)
