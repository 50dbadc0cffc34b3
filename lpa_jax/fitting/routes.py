"""One weighted fit on balanced arms: by least squares where the samples span, and else by shrinkage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import blank, only_if, replace, where
from lpa_jax.arms.sets import EntryArms, PairArms
from lpa_jax.arms.weights import ProductWeights, normalised
from lpa_jax.arms.whitening import DENSE_LIMIT
from lpa_jax.design.inverse import DenseInverse, Inverse, invert
from lpa_jax.estimators.lowpopart import lowpopart_stage
from lpa_jax.estimators.samples import Samples, count, counted, tally
from lpa_jax.fitting.factors import LeastSquares, Solution, least_squares, singular_triplets
from lpa_jax.fitting.refine import SquaredError, refine
from lpa_jax.fitting.shrink import shrink
from lpa_jax.linalg.scaling import unit_of

_SPARE = 10


class Search(NamedTuple):
    """What is fixed when a fit is compiled."""

    width: int
    """The highest rank."""
    rank_known: bool
    spans: bool | None
    """`None` if it is known only at run time."""
    noise_known: bool

    @property
    def spare(self) -> int:
        """Samples beyond d1·d2 that least squares needs to estimate the noise, and from it the rank."""
        return 0 if self.rank_known or self.noise_known else _SPARE


class Coverage(NamedTuple):
    """How the samples cover the space of matrices."""

    inverse: Inverse
    """The inverse sample covariance."""
    spans: Array
    resolved: Array
    """Whether the dtype can hold the normal equations, which square the condition number."""


class Outcome(NamedTuple):
    """A fit in balanced coordinates, with the responses divided by `unit`."""

    problem: LeastSquares
    solution: Solution
    factors: tuple[Array, Array]
    """`U S` and V, with zeros past the rank."""
    unit: Array
    shrunk: Array

    @property
    def matrix(self) -> Array:
        return self.factors[0] @ self.factors[1].T


def coverage(samples: Samples, spare: int) -> Coverage:
    arms, counts = samples.arms, tally(samples)[0]
    enough, resolved = count(samples) >= arms.dimension + spare, jnp.bool_(True)
    if isinstance(arms, PairArms) and not isinstance(arms, EntryArms) and arms.dimension > DENSE_LIMIT:
        table = counts.reshape(arms.grid)  # stay in Kronecker form: only the starting point depends on it
        inverse = invert(arms, normalised(ProductWeights(table.sum(axis=1), table.sum(axis=0))))
        enough &= jnp.sum(counts > 0) >= min(2 * arms.dimension, len(arms))
    else:
        inverse = invert(arms, normalised(counts), clearance=8)
    if isinstance(inverse, DenseInverse):
        condition = jnp.diag(arms.gram(counts / counts.sum())) @ jnp.sum(inverse.root**2, axis=1)
        resolved = condition * jnp.finfo(arms.dtype).eps < 0.1
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(inverse)]).all()
    return Coverage(inverse, enough & finite, resolved)


def weighted_fit(
    samples: Samples, covered: Coverage | None, search: Search, response: Array, importance: Array
) -> Outcome:
    """Fit `response` in place of the samples' own, with a weight for each."""
    live, n = counted(samples), count(samples)
    importance = jnp.where(live, importance, 0)
    importance *= (n / importance.sum()).astype(importance.dtype)
    unit = _root_mean_square(jnp.where(live, response, 0), importance)
    scaled = replace(samples, response=jnp.where(live, response / jnp.where(unit == 0, 1, unit), 0))
    problem = least_squares(samples.arms, *tally(scaled, importance))
    means = problem.sums / jnp.where(problem.counts > 0, problem.counts, 1)
    within = importance @ (scaled.response - means[samples.index]) ** 2

    solution = _solve(scaled, problem, within, covered, search)
    nothing = jax.tree.map(jnp.zeros_like, solution)._replace(converged=jnp.bool_(True))
    solution = where(unit == 0, nothing, solution)
    u, s, v = singular_triplets(solution.left.mean, solution.right.mean, solution.rank)
    return Outcome(
        problem, solution, (u * s, v), unit, jnp.bool_(True) if covered is None else ~covered.spans
    )


def _root_mean_square(values: Array, weights: Array) -> Array:
    peak = unit_of(values)
    return peak * jnp.sqrt(weights @ (values / peak) ** 2 / weights.sum())


def _solve(
    samples: Samples, problem: LeastSquares, within: Array, covered: Coverage | None, search: Search
) -> Solution:
    n = count(samples)

    def shrunk() -> Solution:
        return shrink(problem, within, n, search.width)

    if covered is None:
        return shrunk()

    def refined() -> Solution:
        start = lowpopart_stage(samples, covered.inverse, (0, n), None, 1.0, 0.05, 0.0, None).unthresholded
        return refine(SquaredError(problem, within, n), start, search.width, search.rank_known)

    if search.spans:
        return refined()
    return only_if(~covered.spans, shrunk, only_if(covered.spans, refined, blank(refined)))
