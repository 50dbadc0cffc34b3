"""`fit`: the recommended estimator, with nothing to tune."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import blank, compiled, only_if, record, replace
from lpa_jax.arms.sets import Arms, ArmSet, EntryArms, PairArms, as_arms
from lpa_jax.arms.weights import ProductWeights, normalised
from lpa_jax.arms.whitening import DENSE_LIMIT, balance, check_dense_fits
from lpa_jax.design.inverse import Inverse, invert
from lpa_jax.estimators import robust as reweighting
from lpa_jax.estimators.estimate import Estimate
from lpa_jax.estimators.factors import LeastSquares, Solution, least_squares
from lpa_jax.estimators.lowpopart import lowpopart_stage
from lpa_jax.estimators.refine import refine
from lpa_jax.estimators.samples import Samples, check_samples, count, counted, tally
from lpa_jax.estimators.shrink import shrink
from lpa_jax.estimators.uncertainty import Uncertainty, uncertainty
from lpa_jax.linalg.kernels import qr, svd

_MAX_RANK = 16
_SPARE = 10
"""Samples beyond d1·d2 that least squares needs to estimate the noise, and from it the rank."""


@record
class Fit(Estimate):
    """An `Estimate` from `fit`, with `matrix = (left * singular_values) @ right.T`.

    The factors have a fixed number w of columns, so that they can be traced. Those past `rank` are zero.

    Attributes:
        left: Left singular vectors, shape (d1, w).
        singular_values: Shape (w,).
        right: Right singular vectors, shape (d2, w).
        noise: The estimated standard deviation of the noise. For a robust fit, that of the Gaussian noise
            under which least squares would be as accurate.
        shrunk: Whether the samples were too few for least squares, so that the factors were shrunk.
        converged: False if the iteration ran out, or the rank reached a default `max_rank` below min(d1, d2).
    """

    left: Array
    singular_values: Array
    right: Array
    noise: Array
    shrunk: Array
    converged: Array
    _unit: Array
    _uncertainty: Uncertainty

    def predict(self, arms: Arms) -> Array:
        """The estimated value of each arm, shape (K,). The arms need not be the ones measured."""
        return self._checked(arms).values(self.matrix)

    def standard_error(self, arms: Arms) -> Array:
        """The standard error of `predict(arms)`. It leaves out any direction that the fit dropped."""
        return _standard_error(self._uncertainty, self._checked(arms)) * self._unit

    def _checked(self, arms: Arms) -> ArmSet:
        arms = as_arms(arms)
        check.has_shape("arms", arms, ("K", *self.matrix.shape))
        return arms._astype(self.matrix.dtype)


@compiled()
def _standard_error(spread: Uncertainty, arms: ArmSet) -> Array:
    return jnp.sqrt(jnp.maximum(spread.variance(arms), 0))


def fit(
    samples: Samples, rank: int | None = None, *, robust: bool = False, max_rank: int | None = None
) -> Fit:
    """Estimate the matrix, its rank and the noise level from the samples alone.

    Where the samples span, it refines LowPopArt by least squares at each rank and keeps the rank that pays
    for its parameters. Where they do not, as in a partly filled table, it shrinks the factors by an amount
    learnt from the samples. The result does not depend on the units of the responses or the arms.

    Args:
        samples: The measurements. Their `weights` and `covariance` are not needed.
        rank: The rank, if it is known. Shrinkage may still zero a direction that the samples do not support.
        robust: Use a Student-t loss, for heavy tails and outliers. It costs about eight plain fits.
        max_rank: The highest rank to consider: by default min(d1, d2, 16).
    """
    check_samples(samples)
    arms, full = samples.arms, min(samples.arms.shape[1:])
    if rank is not None:
        width = check.rank(rank, arms.shape)
    else:
        width = min(full, _MAX_RANK if max_rank is None else check.whole("max_rank", max_rank))
    if isinstance(arms, PairArms):
        k, d1, d2 = arms.shape
        check.fits(f"Fitting {k:,} arms of shape {d1}×{d2}", 12 * k, arms.dtype, "drop rarely measured arms")
    else:
        check_dense_fits(arms)
    spare = 0 if rank is not None else _SPARE
    spans: bool | None = None  # if it is known now, only one of the two methods is compiled
    if len(samples.index) < arms._size + spare or len(arms) < arms._size:
        spans = False
    elif check.concrete(arms, samples.index, samples.size) and check.concrete(test := _spans(samples, spare)):
        spans = bool(test)
    found = _fit(samples, width, rank is not None, robust, spans, spare)
    if check.failed(found.matrix):
        raise ValueError(f"The fit is not finite in {arms.dtype}; check the samples for NaN, or use float64.")
    if rank is None and max_rank is None and width < full:
        found = replace(found, converged=found.converged & (found.rank < width))
    return found


def _sample_inverse(samples: Samples, spare: int) -> tuple[Inverse, Array]:
    """The inverse sample covariance, and whether the samples are enough for least squares."""
    arms, counts = samples.arms, tally(samples)[0]
    enough = count(samples) >= arms._size + spare
    if isinstance(arms, PairArms) and not isinstance(arms, EntryArms) and arms._size > DENSE_LIMIT:
        table = counts.reshape(arms.grid)  # stay in Kronecker form: only the starting point depends on it
        inverse = invert(arms, normalised(ProductWeights(table.sum(axis=1), table.sum(axis=0))))
        enough &= jnp.sum(counts > 0) >= min(2 * arms._size, len(arms))
    else:
        inverse = invert(arms, normalised(counts))
    return inverse, enough & jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(inverse)]).all()


@compiled("spare")
def _spans(samples: Samples, spare: int) -> Array:
    return _sample_inverse(replace(samples, arms=balance(samples.arms)[0]), spare)[1]


@compiled("width", "known", "robust", "spans", "spare")
def _fit(samples: Samples, width: int, known: bool, robust: bool, spans: bool | None, spare: int) -> Fit:
    arms, rows, columns = balance(samples.arms)
    samples, live, n = replace(samples, arms=arms), counted(samples), count(samples)
    inverse, spanning = (None, jnp.bool_(False)) if spans is False else _sample_inverse(samples, spare)

    def weighted_fit(response: Array, importance: Array) -> tuple[Array, Any]:
        importance *= live * (n / jnp.sum(importance * live)).astype(arms.dtype)
        peak = jnp.abs(response * live).max()
        unit = peak * jnp.sqrt(jnp.sum(importance * (response / peak) ** 2) / n).astype(arms.dtype)
        scaled = replace(samples, response=response / jnp.where(peak == 0, 1, unit))
        problem = least_squares(arms, *tally(scaled, importance))
        means = problem.sums / jnp.where(problem.counts > 0, problem.counts, 1)
        within = jnp.sum(importance * (scaled.response - means[samples.index]) ** 2)

        def refined() -> Solution:
            assert inverse is not None
            start = lowpopart_stage(scaled, inverse, (0, n), None, 1.0, 0.05, 0.0, None).unthresholded
            return refine(problem, within, n, start, width, known)

        def shrunk() -> Solution:
            return shrink(problem, within, n, width)

        if spans is None:
            found = only_if(~spanning, shrunk, only_if(spanning, refined, blank(refined)))
        else:
            found = refined() if spans else shrunk()
        unit = jnp.where(peak == 0, 0, unit)
        found = jax.tree.map(lambda leaf: jnp.where(peak == 0, jnp.zeros_like(leaf), leaf), found)
        found = found._replace(converged=found.converged | (peak == 0))
        u, s, v = _singular(found.left.mean, found.right.mean, found.rank)
        return unit * arms.values((u * s) @ v.T)[samples.index], (problem, found, unit, (u * s, v))

    if robust:
        result = reweighting.iterate(weighted_fit, samples.response, live)
    else:
        result = weighted_fit(samples.response, jnp.ones_like(samples.response))[1]
    problem, found, unit, factors = result
    return _in_user_units(problem, found, unit, factors, rows, columns, ~spanning)


def _singular(left: Array, right: Array, rank: Array) -> tuple[Array, Array, Array]:
    """The top `rank` singular triplets of `left @ right.T`, padded with zeros."""
    (q_left, r_left), (q_right, r_right) = qr(left), qr(right)
    u, s, vt = svd(r_left @ r_right.T)
    keep = jnp.arange(len(s)) < rank
    return q_left @ u * keep, jnp.where(jnp.isnan(s), s, s * keep), q_right @ vt.T * keep


def _in_user_units(
    problem: LeastSquares,
    found: Solution,
    unit: Array,
    factors: tuple[Array, Array],
    rows: Array,
    columns: Array,
    shrunk: Array,
) -> Fit:
    left, values, right = _singular(rows @ factors[0], columns @ factors[1], found.rank)
    values *= unit
    spread = uncertainty(problem, found, rows, columns)
    converged = found.converged & jnp.isfinite(values).all()
    noise = unit * jnp.sqrt(found.variance)
    matrix = (left * values) @ right.T
    return Fit(matrix, found.rank, left, values, right, noise, shrunk, converged, unit, spread)
