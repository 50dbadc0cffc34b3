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
from lpa_jax.linalg.kernels import eigh, svd
from lpa_jax.linalg.refusals import refuse_derivative

NOT_SMOOTH = "hardness is not smooth, so it has first derivatives only; use smooth_hardness for second ones."


def compose(u: Array, s: Array, vt: Array) -> Array:
    """`U diag(s) Vᵀ`."""
    return (u * s[..., None, :]) @ vt


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@precise
def spectral_map(function: Callable[[Array, Any], Array], matrices: Array, parameters: Any) -> Array:
    """`U diag(function(s, parameters)) Vᵀ`, for a function that acts on each value and maps 0 to 0."""
    u, s, vt = svd(matrices)
    return compose(u, function(s, parameters), vt)


@spectral_map.defjvp
@precise
def _spectral_map_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrices, parameters), (d_matrices, d_parameters) = primals, tangents
    u, s, vt = svd(matrices)
    f, slope = jax.jvp(lambda s: function(s, parameters), (s,), (jnp.ones_like(s),))
    d_f = jax.jvp(lambda p: function(s, p), (parameters,), (d_parameters,))[1]

    # Values nearer than eps^(1/3) lose more to cancellation than the mean slope loses to curvature.
    eps = jnp.finfo(s.dtype).eps
    zero = 8 * eps * s[..., :1]
    s_i, s_j, f_i, f_j = s[..., :, None], s[..., None, :], f[..., :, None], f[..., None, :]
    mean_slope = (slope[..., :, None] + slope[..., None, :]) / 2
    same_side = (f_i == 0) == (f_j == 0)  # false across a threshold, where the function jumps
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
    return compose(u, f, vt), tangent


def _ratio(top: Array, bottom: Array, near: Array, limit: Array) -> Array:
    close = jnp.abs(bottom) <= near
    return jnp.where(close, limit, top / jnp.where(close, 1, bottom))


def eigenvalues(block: Array) -> Array:
    """The eigenvalues of a symmetric matrix. Here and below, a vector stands for a diagonal matrix."""
    return block if block.ndim == 1 else eigh(block)[0]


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
