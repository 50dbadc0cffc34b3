"""`fit` where the samples do not span: shrunken factors, with the shrinkage learnt from the samples.

Plain least squares can be arbitrarily wrong on the unseen directions. Here the rows of each factor share a
Gaussian prior, and variational EM fits both priors and the noise to the evidence. A direction that the
samples do not support shrinks to zero, which chooses the rank, and no sample needs to be held out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.arms.sets import EntryArms
from lpa_jax.estimators.factors import Factor, LeastSquares, Solution, inverted
from lpa_jax.linalg.kernels import qr, svd

_WARM_UP = 10
"""Sweeps at a low, fixed noise level. Starting from a high one would prune true directions."""
_MAX_SWEEPS = 1000
_NEGLIGIBLE = 3e-4
"""The root-mean-square change of the matrix in a sweep, in units of σ, at which to stop."""


class _State(NamedTuple):
    left: Factor
    right: Factor
    centres: tuple[Array, Array]
    variance: Array
    settled: Array
    sweeps: Array


def shrink(problem: LeastSquares, within: Array, n: Array, width: int) -> Solution:
    """Fit a matrix of rank at most `width`. Responses and arms have unit mean square."""
    arms, dtype = problem.arms, problem.arms.dtype
    _, d1, d2 = arms.shape
    eps, eye = jnp.finfo(dtype).eps, jnp.eye(width, dtype=dtype)
    moment = arms.combine(problem.sums)
    # The rows of a table are alike, so an unseen one is best guessed by their mean. Features are not.
    centred = isinstance(arms, EntryArms)

    def update(
        side: int, own: Factor, centre: Array, other: Factor, variance: Array
    ) -> tuple[Factor, Array, Array]:
        data = problem.curvature(side, problem.square(other.mean) + other.covariance, width)
        m = data.shape[-1] // width
        normal = data + variance * jnp.kron(jnp.eye(m, dtype=dtype), own.prior)
        pull = problem.grouped((moment.T if side else moment) @ other.mean + variance * own.prior @ centre)
        inverse, last = inverted(normal), problem.grouped(own.mean)
        step = jnp.einsum("gab,gb->ga", inverse, pull - jnp.einsum("gab,gb->ga", normal, last))
        mean, covariance = own.mean + step.reshape(own.mean.shape), variance * inverse
        centre = mean.mean(axis=0) if centred else centre
        spread = (mean - centre).T @ (mean - centre)
        spread += _row_covariance(covariance, width)
        prior = inverted(spread / len(mean) + eps**0.5 * 1e-2 * jnp.mean(mean**2) * eye)
        return Factor(mean, covariance, prior), centre, data

    def sweep(state: _State) -> _State:
        left, left_centre, _ = update(0, state.left, state.centres[0], state.right, state.variance)
        right, right_centre, data = update(1, state.right, state.centres[1], left, state.variance)
        matrix = left.mean @ right.mean.T
        blur = jnp.sum(data * right.covariance)
        blur += jnp.sum(problem.curvature(1, left.covariance, width) * problem.square(right.mean))
        variance = jnp.maximum((within + problem.misfit(matrix)[0] + blur) / n, (64 * eps) ** 2)
        change = jnp.sqrt(jnp.mean((matrix - state.left.mean @ state.right.mean.T) ** 2))
        warm = state.sweeps >= _WARM_UP
        steady = jnp.abs(variance / state.variance - 1) < 1e-3
        settled = warm & (steady & (change <= _NEGLIGIBLE * jnp.sqrt(variance)) | (variance < 1e2 * eps**1.5))
        variance = jnp.where(warm, variance, jnp.minimum(variance, state.variance)).astype(dtype)
        return _State(left, right, (left_centre, right_centre), variance, settled, state.sweeps + 1)

    def certain(mean: Array) -> Factor:
        return Factor(mean, jnp.zeros_like(problem.square(mean)), eye)

    level = problem.sums.sum() / problem.counts.sum() if centred else jnp.zeros((), dtype)
    guess = level + problem.misfit(jnp.full((d1, d2), level))[1] * (arms._size / problem.counts.sum())
    _, s, vt = svd(guess)
    right = vt[:width].T * jnp.sqrt(d2 * (s[:width] + eps) / (s[0] + eps))
    spread = (within + problem.misfit(jnp.full((d1, d2), level))[0]) / n
    zero = jnp.zeros(width, dtype)
    begin = _State(
        certain(jnp.zeros((d1, width), dtype)),
        certain(right),
        (zero, zero),
        (0.05 * spread + eps).astype(dtype),
        jnp.bool_(False),
        jnp.int32(0),
    )
    end = lax.while_loop(
        lambda s: ~s.settled & (s.sweeps < _MAX_SWEEPS) & jnp.isfinite(s.variance), sweep, begin
    )

    # The priors' means count as known, so what noise puts into them is in neither factor's covariance.
    rank = _supported_rank(end.left, end.right, end.variance * (arms._size / n) * (d1 + d2) / 4)
    return Solution(end.left, end.right, rank, end.variance, jnp.int32((d1 + d2) * width), end.settled)


def _row_covariance(covariance: Array, width: int) -> Array:
    """The sum over a factor's rows of their r×r covariances."""
    m = covariance.shape[-1] // width
    return jnp.einsum("gisit->st", covariance.reshape(-1, m, width, m, width))


def _supported_rank(left: Factor, right: Factor, floor: Array) -> Array:
    """The leading directions that are larger than their own uncertainty. A pruned one only tends to zero."""
    r_left, r_right = qr(left.mean)[1], qr(right.mean)[1]
    u, sizes, vt = svd(r_left @ r_right.T)
    blur = floor + jnp.finfo(sizes.dtype).eps * sizes[0] ** 2
    for factor, along in ((left, vt @ r_right), (right, u.T @ r_left)):
        blur += jnp.einsum("js,st,jt->j", along, _row_covariance(factor.covariance, len(sizes)), along)
    return jnp.sum(jnp.cumprod(sizes**2 > blur), dtype=jnp.int32)
