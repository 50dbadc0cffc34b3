"""`fit` where the samples do not span: shrunken factors, with the shrinkage learnt from the samples.

Plain least squares can be arbitrarily wrong on the unseen directions. Here the rows of each factor share a
Gaussian prior, and variational EM fits both priors and the noise to the evidence. A direction that the
samples do not support shrinks to zero, which chooses the rank, and no sample needs to be held out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import Scalar, where
from lpa_jax.fitting.factors import LeastSquares, Solution, inverted, sweep_factors
from lpa_jax.linalg.kernels import qr, svd

_WARM_UP = 10
"""Sweeps at a low, fixed noise level. Starting from a high one would prune true directions."""
_MAX_SWEEPS = 1000
_NEGLIGIBLE = 3e-4
"""The root-mean-square change of the matrix in a sweep, in units of σ, at which to stop."""
_DOMINANT = 0.02
"""If one direction leaves less than this share of the squared error, it is removed before the others are
started.
"""


class Factor(NamedTuple):
    """A Gaussian belief about one factor."""

    mean: Array
    """Shape (d, r)."""
    covariance: Array
    """Shape (groups, m·r, m·r)."""
    prior: Array
    """The prior precision of each row, shape (r, r)."""


class _Data(NamedTuple):
    problem: LeastSquares
    within: Array
    """The squared error within arms, which no matrix changes."""
    n: Array
    known: Array | None
    """σ², if it need not be learnt."""
    most_variance: Scalar

    def mean_square(self, matrix: Array) -> Array:
        return ((self.within + self.problem.misfit(matrix)[0]) / self.n).astype(matrix.dtype)

    def guess(self, matrix: Array) -> "_Guess":
        """The gradient step has the length that is exact for isotropic samples."""
        step = self.problem.misfit(matrix)[1] * (matrix.size / self.problem.counts.sum())
        return _Guess(self.mean_square(matrix), matrix + step)


class _Guess(NamedTuple):
    """What a first guess at the matrix leaves, and where one gradient step takes it."""

    mean_square: Array
    improved: Array


class _State(NamedTuple):
    left: Factor
    right: Factor
    centres: tuple[Array, Array]
    """The prior mean of the rows of each factor."""
    variance: Array
    parameters: Array
    """Their effective number."""
    settled: Array
    sweeps: Array


def shrink(
    problem: LeastSquares,
    within: Array,
    n: Array,
    width: int,
    variance: Array | None = None,
    most_variance: Scalar = jnp.inf,
) -> Solution:
    """Fit a matrix of rank at most `width`. Responses and arms have unit mean square."""
    data, (_, d1, d2) = _Data(problem, within, n, variance, most_variance), problem.arms.shape
    residual_variance, improved = _base(data)
    eps = jnp.finfo(improved.dtype).eps
    least_variance = (64 * eps) ** 2
    exact = jnp.maximum(1e2 * eps**1.5 * residual_variance, 2 * least_variance)
    end = lax.while_loop(
        lambda state: ~state.settled & (state.sweeps < _MAX_SWEEPS) & jnp.isfinite(state.variance),
        lambda state: _sweep(data, state, least_variance, exact),
        _start(data, improved, 0.05 * residual_variance + least_variance, width),
    )
    # The priors' means are treated as known, so their own error is in neither covariance. This floor stands
    # for it.
    floor = (end.variance * (d1 + d2) / (4 * n) + eps * residual_variance) * d1 * d2
    rank = _supported_rank(end.left, end.right, floor)
    return Solution(end.left.mean, end.right.mean, rank, end.variance, end.parameters, end.settled)


def _base(data: _Data) -> _Guess:
    """The common level of the responses or, if it dwarfs the rest, their leading direction."""
    problem, arms = data.problem, data.problem.arms
    # On balanced arms, this matrix gives the most nearly constant responses.
    constant = arms.combine(jnp.ones(len(arms), arms.dtype))
    values = arms.values(constant)
    weight = problem.counts @ values**2
    level = data.guess(constant * jnp.where(weight > 0, problem.sums @ values / weight, 0))
    u, s, vt = svd(level.improved)
    one = jnp.ones(1, bool)
    left, right = lax.fori_loop(
        0, 20, lambda _, f: sweep_factors(problem, f[0], f[1], one), (u[:, :1] * s[0], vt[:1].T)
    )
    leading = data.guess(left @ right.T)
    return where(leading.mean_square < _DOMINANT * level.mean_square, leading, level)


def _start(data: _Data, guess: Array, variance: Array, width: int) -> _State:
    d2, dtype = guess.shape[1], guess.dtype

    def certain(mean: Array) -> Factor:
        return Factor(mean, jnp.zeros_like(data.problem.square(mean)), jnp.eye(width, dtype=dtype))

    u, s, vt = svd(guess)
    s = s[:width] + jnp.finfo(dtype).eps
    lengths = jnp.sqrt(d2 * s / s[0])
    # In exact arithmetic, the first update forgets where `left` starts. But with next to no noise, the prior
    # is lost in the rounding of the normal equations, and a long step would spread the fit over all columns.
    left, right = u[:, :width] * s / lengths, vt[:width].T * lengths
    zero = jnp.zeros(width, dtype)
    return _State(
        certain(left), certain(right), (zero, zero), variance, zero[0], jnp.bool_(False), jnp.int32(0)
    )


def _sweep(data: _Data, state: _State, least_variance: Array, exact: Array) -> _State:
    """Update both factors, then the noise. A variance below `exact` means that there is no noise."""
    problem, width = data.problem, state.left.mean.shape[1]
    left, left_centre, _ = _update(problem, 0, state.left, state.centres[0], state.right, state.variance)
    right, right_centre, curvature = _update(problem, 1, state.right, state.centres[1], left, state.variance)
    matrix = left.mean @ right.mean.T
    posterior_error = jnp.sum(curvature * right.covariance)
    posterior_error += jnp.sum(problem.curvature(1, left.covariance, width) * problem.square(right.mean))
    variance = data.mean_square(matrix) + (posterior_error / data.n).astype(posterior_error.dtype)
    variance = jnp.maximum(jnp.minimum(variance, data.most_variance), least_variance)
    variance = variance if data.known is None else data.known

    change = jnp.sqrt(jnp.mean((matrix - state.left.mean @ state.right.mean.T) ** 2))
    rounding = 4 * jnp.finfo(matrix.dtype).eps
    steady = jnp.abs(variance / state.variance - 1) < 1e-3 + rounding / jnp.sqrt(variance * data.n)
    warm = state.sweeps >= _WARM_UP
    settled = warm & (steady & (change <= _NEGLIGIBLE * jnp.sqrt(variance) + rounding) | (variance < exact))
    variance = jnp.where(warm, variance, jnp.minimum(variance, state.variance))
    parameters = jnp.minimum(posterior_error / state.variance, data.n - 1).astype(variance.dtype)
    return _State(left, right, (left_centre, right_centre), variance, parameters, settled, state.sweeps + 1)


def _update(
    problem: LeastSquares, side: int, own: Factor, centre: Array, other: Factor, variance: Array
) -> tuple[Factor, Array, Array]:
    """One factor's posterior and prior given the other's, the prior's mean, and the samples' curvature."""
    width, dtype = own.mean.shape[1], own.mean.dtype
    uncertain_curvature = problem.curvature(side, other.covariance, width)
    curvature = problem.curvature(side, problem.square(other.mean), width) + uncertain_curvature
    normal = curvature + variance * jnp.kron(jnp.eye(curvature.shape[-1] // width, dtype=dtype), own.prior)
    # A step from the true residual keeps the digits that a large offset would take from the normal equations.
    descent_direction = problem.misfit(other.mean @ own.mean.T if side else own.mean @ other.mean.T)[1]
    descent_direction = problem.grouped(
        (descent_direction.T if side else descent_direction) @ other.mean
        - variance * (own.mean - centre) @ own.prior
    )
    descent_direction -= jnp.einsum("gab,gb->ga", uncertain_curvature, problem.grouped(own.mean))
    inverse = inverted(normal)
    step = jnp.einsum("gab,gb->ga", inverse, descent_direction)
    mean, covariance = own.mean + step.reshape(own.mean.shape), variance * inverse
    # The rows of a table are alike, so an unseen one is best guessed by their mean. Features are not.
    centre = mean.mean(axis=0) if problem.arms._is_table else centre
    scatter = (mean - centre).T @ (mean - centre) + _row_covariance(covariance, width)
    eps = jnp.finfo(dtype).eps
    floor = 1e-2 * eps**0.5 * jnp.mean((mean - centre) ** 2) + (16 * eps) ** 2 * jnp.mean(mean**2)
    prior = inverted(scatter / len(mean) + floor * jnp.eye(width, dtype=dtype))
    return Factor(mean, covariance, prior), centre, curvature


def _row_covariance(covariance: Array, width: int) -> Array:
    """The sum over a factor's rows of their r×r covariances."""
    m = covariance.shape[-1] // width
    return jnp.einsum("gisit->st", covariance.reshape(-1, m, width, m, width))


def _supported_rank(left: Factor, right: Factor, floor: Array) -> Array:
    """Count the leading directions that are larger than their own uncertainty.

    A pruned one never becomes exactly zero.
    """
    r_left, r_right = qr(left.mean)[1], qr(right.mean)[1]
    u, sizes, vt = svd(r_left @ r_right.T)
    uncertainty = floor + (16 * jnp.finfo(sizes.dtype).eps * sizes[0]) ** 2
    for factor, along in ((left, vt @ r_right), (right, u.T @ r_left)):
        uncertainty += jnp.einsum("js,st,jt->j", along, _row_covariance(factor.covariance, len(sizes)), along)
    return jnp.sum(jnp.cumprod(sizes**2 > uncertainty), dtype=jnp.int32)
