"""One weighted fit on balanced arms: by least squares where the samples span, and else by shrinkage."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._indexing import look_up
from lpa_jax._jax import either, replace, where
from lpa_jax.arms.sets import EntryArms, PairArms
from lpa_jax.arms.weights import ProductWeights, normalised
from lpa_jax.arms.whitening import DENSE_LIMIT
from lpa_jax.design.inverse import DenseInverse, Inverse, KroneckerInverse, invert
from lpa_jax.estimators.samples import Samples, count, counted, tally
from lpa_jax.fitting.factors import LeastSquares, Solution, least_squares, singular_triplets
from lpa_jax.fitting.refine import SquaredError, refine
from lpa_jax.fitting.shrink import shrink
from lpa_jax.linalg.scaling import unit_of

T = TypeVar("T")

_SPARE_SAMPLES = 10
_REFINEMENTS = 4


class Search(NamedTuple):
    """What is fixed when a fit is compiled."""

    width: int
    """The highest rank."""
    rank_known: bool
    spans: bool | None
    """Whether the samples span, or `None` if that is known only at run time."""
    noise_known: bool

    @property
    def spare(self) -> int:
        """Samples beyond d1·d2 that least squares needs to estimate the noise, and from it the rank."""
        return 0 if self.rank_known or self.noise_known else _SPARE_SAMPLES


class Settings(NamedTuple):
    search: Search
    robust: bool
    capped: bool
    """Whether a default limit on the rank may be hiding a higher one."""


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
        # Approximate Q by a Kronecker product. Only the starting point depends on it.
        table = counts.reshape(arms.grid)
        inverse = invert(arms, normalised(ProductWeights(table.sum(axis=1), table.sum(axis=0))))
        enough &= jnp.sum(counts > 0) >= min(2 * arms.dimension, len(arms))
    else:
        inverse = invert(arms, normalised(counts), resolution=8)
    if isinstance(inverse, DenseInverse):
        condition = jnp.diag(arms.gram(counts / counts.sum())) @ jnp.sum(inverse.root**2, axis=1)
        resolved = condition * jnp.finfo(arms.dtype).eps < 0.1
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(inverse)]).all()
    return Coverage(inverse, enough & finite, resolved)


def squared_error(samples: Samples, response: Array, importance: Array | None) -> tuple[SquaredError, Array]:
    """The loss on `response` divided by its root mean square, and that unit.

    `importance` weights the samples.
    """
    live, n, equal = counted(samples), count(samples), importance is None
    importance = jnp.where(live, jnp.ones_like(response) if importance is None else importance, 0)
    if not equal:
        importance *= (n / importance.sum()).astype(importance.dtype)
    unit = _root_mean_square(jnp.where(live, response, 0), importance)
    scaled = replace(samples, response=jnp.where(live, response / jnp.where(unit == 0, 1, unit), 0))
    problem = least_squares(samples.arms, *tally(scaled, importance))
    means = problem.sums / jnp.where(problem.counts > 0, problem.counts, 1)
    within = importance @ (scaled.response - look_up(means, samples.index)) ** 2
    return SquaredError(problem, within, n), unit


def weighted_fit(
    samples: Samples, covered: Coverage | None, search: Search, response: Array, importance: Array | None
) -> Outcome:
    """Fit `response` in place of the samples' own."""
    (problem, within, n), unit = squared_error(samples, response, importance)

    def shrunk() -> Solution:
        return shrink(problem, within, n, search.width)

    def refined() -> Solution:
        assert covered is not None
        exact = importance is None and not isinstance(covered.inverse, KroneckerInverse)
        start = _unconstrained(problem, covered.inverse, n, _REFINEMENTS if exact else 1)
        return refine(SquaredError(problem, within, n), start, search.width, search.rank_known, exact)

    solution = by_coverage(covered, search, refined, shrunk)
    nothing = jax.tree.map(jnp.zeros_like, solution)._replace(converged=jnp.bool_(True))
    return outcome_of(problem, where(unit == 0, nothing, solution), unit, covered)


def by_coverage(
    covered: Coverage | None, search: Search, refined: Callable[[], T], shrunk: Callable[[], T]
) -> T:
    """`refined()` if the samples span, and else `shrunk()`. If that is known, only one is compiled."""
    if covered is None or search.spans:
        return shrunk() if covered is None else refined()
    return either(covered.spans, refined, shrunk)


def outcome_of(problem: LeastSquares, solution: Solution, unit: Array, covered: Coverage | None) -> Outcome:
    u, s, v = singular_triplets(solution.left.mean, solution.right.mean, solution.rank)
    return Outcome(
        problem, solution, (u * s, v), unit, jnp.bool_(True) if covered is None else ~covered.spans
    )


def _unconstrained(problem: LeastSquares, inverse: Inverse, n: Array, steps: int) -> Array:
    """Least squares over all matrices. Each step after the first takes out the rounding error of the last."""

    def step(_: Array, matrix: Array) -> Array:
        return matrix + inverse.solve(problem.misfit(matrix)[1]) / n.astype(matrix.dtype)

    return lax.fori_loop(0, steps, step, jnp.zeros(problem.arms.shape[1:], problem.sums.dtype))


def _root_mean_square(values: Array, weights: Array) -> Array:
    peak = unit_of(values)
    return peak * jnp.sqrt(weights @ (values / peak) ** 2 / weights.sum())
