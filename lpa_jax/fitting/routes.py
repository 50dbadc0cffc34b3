"""The fit of Gaussian responses: by least squares where the samples span, and else by shrinkage."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import either, where
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.weights import normalised
from lpa_jax.design.inverse import DenseInverse, Inverse, KroneckerInverse, invert
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.factors import Solution, factored, singular_triplets
from lpa_jax.fitting.gap import most_variance, variance_below_a_gap
from lpa_jax.fitting.refine import SquaredError, refine
from lpa_jax.fitting.shrink import shrink
from lpa_jax.linalg.vec import diagonal, vec
from lpa_jax.status import Status

T = TypeVar("T")

_SPARE_SAMPLES = 10
_REFINEMENTS = 4


class Search(NamedTuple):
    """What is fixed when a fit is compiled."""

    width: int
    """The highest rank."""
    rank_known: bool
    spans: bool | None
    """Whether the samples are taken to span, or `None` if that is decided at run time."""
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

    @property
    def has_derivative(self) -> bool:
        return not self.robust and self.search.spans is not False


class Coverage(NamedTuple):
    """How the samples cover the space of matrices."""

    inverse: Inverse
    """The inverse sample covariance."""
    spans: Array
    """Whether they are enough for least squares, and the dtype can hold its normal equations."""
    resolved: Array
    """Whether it can hold them in most directions. Shrinkage makes up for a few weak ones, and no more."""


def coverage(arms: ArmSet, counts: Array, n: Array, spare: int) -> Coverage:
    """For n samples, of which each arm has these `counts` or this many trials."""
    enough, resolved = n >= arms.dimension + spare, jnp.bool_(True)
    if arms._prefers_product:
        # Approximate Q by a Kronecker product. Only the starting point depends on it.
        inverse = invert(arms, normalised(arms._product_of_marginals(counts)))
        enough &= jnp.sum(counts > 0) >= min(2 * arms.dimension, len(arms))
    else:
        inverse = invert(arms, normalised(counts), resolution=8)
    if isinstance(inverse, DenseInverse):
        curvature = vec(arms._squared().combine(counts)) / counts.sum()
        rounding = curvature * jnp.finfo(arms.dtype).eps
        enough &= rounding @ jnp.sum(inverse.root**2, axis=1) < 0.1
        resolved = ~(len(rounding) * jnp.median(rounding * diagonal(inverse.root) ** 2) >= 0.1)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(inverse)]).all()
    return Coverage(inverse, enough & finite, resolved)


def squared_error(data: Evidence) -> SquaredError:
    return SquaredError(factored(data), data.within.sum(), data.n)


def gaussian_cut(data: Evidence, covered: Coverage | None, settings: Settings) -> Cut:
    loss, search = squared_error(data), settings.search

    def shrunk() -> Solution:
        return shrink(
            loss.problem, loss.within, loss.n, search.width, most_variance=variance_below_a_gap(data)
        )

    def refined() -> Solution:
        assert covered is not None
        # The weights of a robust fit are not those that the inverse is for.
        exact = not settings.robust and not isinstance(covered.inverse, KroneckerInverse)
        inverse, n = covered.inverse, data.n.astype(data.means.dtype)
        start = data.least_squares(lambda score: inverse.solve(score) / n, _REFINEMENTS if exact else 1)
        return refine(_with_noise_bounded(loss, start), start, search.width, search.rank_known, exact)

    solution = by_coverage(covered, search, refined, shrunk)
    nothing = jax.tree.map(jnp.zeros_like, solution)._replace(converged=jnp.bool_(True))
    return cut_of(data, where(data.unit == 0, nothing, solution), covered)


def _with_noise_bounded(loss: SquaredError, unconstrained: Array) -> SquaredError:
    """Bound σ² by the scatter that no matrix explains."""
    spare = (loss.n - unconstrained.size).astype(unconstrained.dtype)
    return loss._replace(most_variance=most_variance(loss.within + loss.misfit(unconstrained)[0], spare))


def by_coverage(
    covered: Coverage | None, search: Search, refined: Callable[[], T], shrunk: Callable[[], T]
) -> T:
    """`refined()` if the samples span, and else `shrunk()`. If that is known, only one is compiled."""
    if covered is None or search.spans:
        return shrunk() if covered is None else refined()
    return either(covered.spans, refined, shrunk)


def cut_of(data: Evidence, solution: Solution, covered: Coverage | None) -> Cut:
    u, s, v = singular_triplets(solution.left, solution.right, solution.rank)
    return Cut(
        data=data,
        factors=(u * s, v),
        rank=solution.rank,
        parameters=jnp.minimum(solution.parameters, solution.rank * (len(u) + len(v) - solution.rank)),
        variance=solution.variance,
        shrunk=jnp.bool_(True) if covered is None else ~covered.spans,
        status=Status.MAX_STEPS.unless(solution.converged),
        is_level=jnp.bool_(False),
    )
