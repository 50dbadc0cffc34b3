"""`fit` where the samples span: the best fit at each rank, and the rank with the best penalised misfit."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import Scalar
from lpa_jax.fitting.factors import LeastSquares, Solution, sweep_factors
from lpa_jax.linalg.kernels import svd

_NEGLIGIBLE = 1e-4
"""The gain from a sweep, in units of σ², at which a rank counts as fitted."""
POLISHED = 1e-12
"""The same threshold for the chosen rank.

It is tight enough to make the fit a smooth function of the samples.
"""
_MAX_SWEEPS = 500
ALWAYS_TRIED = 8
"""Past this rank, the search stops once two more ranks have failed to improve the score."""


class Loss(Protocol):
    """What the search over ranks needs of the samples."""

    def misfit(self, matrix: Array) -> tuple[Array, Array]:
        """The squared error or the deviance, and minus half its gradient."""

    def sweep(self, left: Array, right: Array, active: Array) -> tuple[Array, Array]:
        """Better factors, in the `active` columns."""

    def max_step_fraction(self, move: Array) -> Array:
        """The fraction of a move over which the present quadratic approximation can be trusted."""

    def gain(self, before: Array, after: Array) -> Array:
        """A fall in the misfit, in units of σ²."""

    def variance(self, misfit: Array, parameters: Array) -> Array:
        """The estimate of σ², from a fit with this misfit and this many parameters."""

    def near(self, matrix: Array) -> LeastSquares:
        """The least-squares problem that has the loss's curvature at `matrix`."""

    def price(self) -> float:
        """The penalty for each parameter, in units of σ².

        Noise alone gains about 2 for each in the next direction.
        """

    def rounding(self) -> Array:
        """The gain that rounding errors alone can produce."""


class SquaredError(NamedTuple):
    """The squared error on n responses, which are scaled to unit mean square."""

    problem: LeastSquares
    within: Array
    """The squared error within arms, which no matrix changes."""
    n: Array
    most_variance: Scalar = jnp.inf
    """A bound on σ². Without it, the misfit of a matrix of high rank would pass for noise."""

    def misfit(self, matrix: Array) -> tuple[Array, Array]:
        return self.problem.misfit(matrix)

    def sweep(self, left: Array, right: Array, active: Array) -> tuple[Array, Array]:
        return sweep_factors(self.problem, left, right, active)

    def max_step_fraction(self, move: Array) -> Array:
        return jnp.ones((), move.dtype)

    def gain(self, before: Array, after: Array) -> Array:
        return jnp.where(after == 0, 0, (before - after) * self.n / (self.within + after))

    def variance(self, misfit: Array, parameters: Array) -> Array:
        free = self.n - parameters
        variance = (self.within + misfit) / jnp.where(free > 0, free, jnp.nan).astype(misfit.dtype)
        return jnp.minimum(variance, self.most_variance)

    def near(self, matrix: Array) -> LeastSquares:
        return self.problem

    def price(self) -> float:
        return 2.5

    def rounding(self) -> Array:
        return self.n * (8 * jnp.finfo(self.within.dtype).eps) ** 2


class _Fitted(NamedTuple):
    left: Array
    right: Array
    misfit: Array
    gain: Array
    """The fall in the misfit in the last sweep, in units of σ²."""


class _Ranks(NamedTuple):
    fits: _Fitted
    last: Array
    unfinished: Array


def refine(data: Loss, start: Array, width: int, known: bool, start_is_best: bool = False) -> Solution:
    """Fit ranks up to `width` from the matrix `start`, and keep the best; `width` itself if it is `known`.

    If `start_is_best` among all matrices, its misfit bounds that of every rank. The search then ends as soon
    as no higher rank could have a better score, with the result that trying them all would give.
    """
    tries_all = not known and width == min(start.shape) <= ALWAYS_TRIED
    floor = data.misfit(start)[0] if start_is_best and tries_all else None
    fits, tried = _fit_each_rank(data, start, width, known, floor)
    rank = (tried if known else jnp.argmin(_scores(data, fits, tried, floor)[0])).astype(jnp.int32)
    best = _descend(data, fits.left[rank], fits.right[rank], jnp.arange(width) < rank, POLISHED)
    parameters = _parameters(fits, rank)
    variance = data.variance(best.misfit, parameters)
    settled = (rank == 0) | (best.gain <= _NEGLIGIBLE)
    return Solution(best.left, best.right, rank, variance, parameters.astype(variance.dtype), settled)


def _parameters(fits: _Fitted, rank: Array) -> Array:
    return rank * (fits.left.shape[1] + fits.right.shape[1] - rank)


def _fit_each_rank(
    data: Loss, start: Array, width: int, known: bool, floor: Array | None
) -> tuple[_Fitted, Array]:
    """The fits stacked by rank from 0, and the last rank tried."""
    (d1, d2), (u, s, vt) = start.shape, svd(start)
    leading = (u * s)[:, :width], vt[:width].T

    def unfinished(fits: _Fitted, last: Array) -> Array:
        if known:
            return last < width
        scores, unit = _scores(data, fits, last, floor)
        if floor is None:
            return (last < width) & ((last < ALWAYS_TRIED) | (last < jnp.argmin(scores) + 2))
        cannot_improve = floor / unit + data.price() * _parameters(fits, last + 1) >= scores.min()
        return (last < width) & ~cannot_improve

    def try_next(search: _Ranks) -> _Ranks:
        # Under `vmap`, a lane that has finished takes no sweeps, so that the others do not wait for it.
        negligible = jnp.where(search.unfinished, _NEGLIGIBLE, jnp.inf)
        fits, last = _next_rank(data, leading, search.fits, search.last, negligible), search.last + 1
        return _Ranks(fits, last, unfinished(fits, last))

    empty = _Fitted(
        jnp.zeros((width + 1, d1, width), start.dtype),
        jnp.zeros((width + 1, d2, width), start.dtype),
        jnp.full(width + 1, data.misfit(jnp.zeros_like(start))[0]),
        jnp.zeros(width + 1, start.dtype),
    )
    first = _Ranks(empty, jnp.int32(0), jnp.bool_(True))
    end = lax.while_loop(lambda search: search.unfinished, try_next, first)
    return end.fits, end.last


def _next_rank(
    data: Loss, leading: tuple[Array, Array], fits: _Fitted, last: Array, negligible: Array
) -> _Fitted:
    """Fit the next rank from two starts, against local minima.

    They are the truncated `start`, and the last fit with the steepest direction added.
    """
    left, right = fits.left[last], fits.right[last]
    steepest = svd(data.misfit(left @ right.T)[1])[2][0]
    starts = jnp.stack([leading[0], left]), jnp.stack([leading[1], right.at[:, last].set(steepest)])
    active = jnp.arange(left.shape[1]) <= last
    both = jax.vmap(functools.partial(_descend, data, active=active, negligible=negligible))(*starts)
    winner = jnp.argmin(both.misfit)
    return jax.tree.map(lambda stack, pair: stack.at[last + 1].set(pair[winner]), fits, both)


def _descend(data: Loss, left: Array, right: Array, active: Array, negligible: Scalar) -> _Fitted:
    """Alternating least squares in the `active` columns."""

    def sweep(carry: tuple[_Fitted, Array]) -> tuple[_Fitted, Array]:
        last, sweeps = carry
        left, right = data.sweep(last.left, last.right, active)
        misfit = data.misfit(left @ right.T)[0]
        return _Fitted(left, right, misfit, data.gain(last.misfit, misfit).astype(misfit.dtype)), sweeps + 1

    infinity = jnp.asarray(jnp.inf, left.dtype)
    begin = _Fitted(left * active, right, infinity, infinity), jnp.int32(0)
    return lax.while_loop(lambda c: (c[0].gain > negligible) & (c[1] < _MAX_SWEEPS), sweep, begin)[0]


def _scores(data: Loss, fits: _Fitted, tried: Array, floor: Array | None) -> tuple[Array, Array]:
    """Each tried rank's misfit in units of σ², plus the price of its parameters; and that σ²."""
    ranks = jnp.arange(len(fits.misfit))
    if floor is None:
        variance = data.variance(fits.misfit[tried], _parameters(fits, tried))
    else:
        variance = data.variance(jnp.minimum(floor, fits.misfit[tried]), _parameters(fits, ranks[-1]))
    unit = jnp.maximum(variance, data.rounding())
    return jnp.where(
        ranks <= tried, fits.misfit / unit + data.price() * _parameters(fits, ranks), jnp.inf
    ), unit
