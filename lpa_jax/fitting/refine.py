"""`fit` where the samples span: the best fit at each rank, and the rank with the best penalised misfit."""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import Scalar, only_if
from lpa_jax.fitting.factors import LeastSquares, Solution, sweep_factors
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.kernels import svd

_NEGLIGIBLE = 1e-4
"""The gain from a sweep, in units of σ², at which a rank counts as fitted."""
POLISHED = 1e-12
"""The same threshold for the chosen rank.

It is tight enough to make the fit a smooth function of the samples.
"""
_RISING, _POLISHING, _DONE = range(3)
_LEAST_GAINS = (_NEGLIGIBLE, _NEGLIGIBLE), (math.inf, POLISHED), (math.inf, math.inf)
"""The threshold for each start in each of those stages. An infinite one gives that start no sweep.

So under `vmap` the other lanes do not wait for one that is done.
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
    """The state of the search over ranks."""

    fits: _Fitted
    """The best fit at each rank, stacked from rank 0."""
    tried: Array
    """The highest rank so far."""
    chosen: Array
    """The best rank so far."""
    stage: Array


def refine(data: Loss, start: Array, width: int, known: bool, start_is_best: bool = False) -> Solution:
    """Fit ranks up to `width` from the matrix `start`, and keep the best; `width` itself if it is `known`.

    If `start_is_best` among all matrices, its misfit bounds that of every rank. The search then ends as soon
    as no higher rank could have a better score, with the result that trying them all would give.
    """
    tries_all = not known and width == min(start.shape) <= ALWAYS_TRIED
    floor = data.misfit(start)[0] if start_is_best and tries_all else None
    fits, _, rank, _ = _fit_each_rank(data, start, width, known, floor)
    best, parameters = _at(fits, rank), _parameters(fits, rank)
    variance = data.variance(best.misfit, parameters)
    settled = (rank == 0) | (best.gain <= _NEGLIGIBLE)
    return Solution(best.left, best.right, rank, variance, parameters.astype(variance.dtype), settled)


def _at(fits: _Fitted, index: Array) -> _Fitted:
    return jax.tree.map(lambda stack: lax.dynamic_index_in_dim(stack, index, keepdims=False), fits)


def _parameters(fits: _Fitted, rank: Array) -> Array:
    return rank * (fits.left.shape[1] + fits.right.shape[1] - rank)


def _fit_each_rank(data: Loss, start: Array, width: int, known: bool, floor: Array | None) -> _Ranks:
    """Raise the rank while that may improve the score, and then polish the chosen fit.

    Both stages share one loop, so that the descent is compiled once.
    """
    (d1, d2), (u, s, vt) = start.shape, svd(start)
    leading = (u * s)[:, :width], vt[:width].T

    def reviewed(fits: _Fitted, tried: Array) -> tuple[Array, Array]:
        """The best rank, and whether a higher one could be better."""
        if known:
            return tried, tried < width
        scores, unit = _scores(data, fits, tried, floor)
        chosen = jnp.argmin(scores).astype(tried.dtype)
        if floor is None:
            return chosen, (tried < width) & ((tried < ALWAYS_TRIED) | (tried < chosen + 2))
        cannot_improve = floor / unit + data.price() * _parameters(fits, tried + 1) >= scores.min()
        return chosen, (tried < width) & ~cannot_improve

    def advance(search: _Ranks) -> _Ranks:
        rising = search.stage == _RISING
        rank = jnp.where(rising, search.tried + 1, search.chosen)
        fitted = _best_of_two_starts(data, leading, _at(search.fits, rank - rising), rank, search.stage)
        fits = jax.tree.map(
            lambda stack, new: lax.dynamic_update_index_in_dim(stack, new, rank, 0), search.fits, fitted
        )
        tried = search.tried + rising
        chosen, may_improve = reviewed(fits, tried)
        stage = search.stage + ~(rising & may_improve)
        return _Ranks(fits, tried, jnp.where(rising, chosen, search.chosen), stage)

    empty = _Fitted(
        jnp.zeros((width + 1, d1, width), start.dtype),
        jnp.zeros((width + 1, d2, width), start.dtype),
        jnp.full(width + 1, data.misfit(jnp.zeros_like(start))[0]),
        jnp.zeros(width + 1, start.dtype),
    )
    first = _Ranks(empty, jnp.int32(0), jnp.int32(0), jnp.int32(_RISING))
    return lax.while_loop(lambda search: search.stage < _DONE, advance, first)


def _best_of_two_starts(
    data: Loss, leading: tuple[Array, Array], last: _Fitted, rank: Array, stage: Array
) -> _Fitted:
    """Fit a rank from two starts, against local minima.

    They are the `leading` directions of the search's start, and the `last` fit with the steepest direction
    added. The polish goes on from the `last` fit alone.
    """
    columns = jnp.arange(last.left.shape[1])

    def with_the_steepest() -> Array:
        steepest = svd(data.misfit(last.left @ last.right.T)[1])[2][0]
        return jnp.where(columns == rank - 1, steepest[:, None], last.right)

    right = only_if(stage == _RISING, with_the_steepest, last.right)
    starts = jnp.stack([leading[0], last.left]), jnp.stack([leading[1], right])

    def descended(left: Array, right: Array, negligible: Array) -> _Fitted:
        return one_by_one(_descend, data, left, right, columns < rank, negligible)

    both = jax.vmap(descended)(*starts, jnp.asarray(_LEAST_GAINS, right.dtype)[stage])
    return _at(both, jnp.argmin(both.misfit))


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
