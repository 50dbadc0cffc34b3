"""`fit` for clicks and counts: each of its least-squares steps becomes a step of Fisher scoring.

Separated data have no maximum-likelihood estimate. So `(d1 + d2)/4` prior events at the pooled rate are
shared among the measured arms. That keeps every estimate finite, and matters less as real events come in.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import zeros_in_shape_of
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.factors import LeastSquares, Solution, factored, solve_factor
from lpa_jax.fitting.refine import refine
from lpa_jax.fitting.routes import Coverage, Search, Settings, by_coverage, cut_of
from lpa_jax.fitting.shrink import shrink

_MAX_REWEIGHTINGS, _SETTLED, _MAX_ETA_STEP = 20, 0.1, 2.0
"""The limits of a shrunk fit: its reweightings, the move in standard errors that ends them, and a step in η.
"""
PARAMETER_PENALTY = 3.0
"""The penalty for each parameter, in deviance.

It is above the Gaussian 2.5, since with unequal information noise gains more, and a false direction costs
more.
"""


class Deviance(NamedTuple):
    data: Tally
    saturated: Array
    """The η of each arm's own mean."""

    def misfit(self, matrix: Array) -> tuple[Array, Array]:
        data, eta = self.data, self.data.values(matrix)
        deviance = 2 * data.counts @ data.family.divergence(self.saturated, eta - self.saturated)
        return deviance, data.arms.combine(data.excess(eta))

    def sweep(self, left: Array, right: Array, active: Array) -> tuple[Array, Array]:
        left, right = self._improved(0, left, right, active)
        right, left = self._improved(1, right, left, active)
        return left, right

    def _improved(self, side: int, own: Array, other: Array, active: Array) -> tuple[Array, Array]:
        def whole(own: Array, other: Array) -> Array:
            return other @ own.T if side else own @ other.T

        proposal, basis = solve_factor(self.near(whole(own, other)), side, own, other, active, None)
        own = own @ (other.T @ basis)
        step = self.data.values(whole(proposal - own, basis))
        return own + self.data.step_length(self.data.values(whole(own, basis)), step) * (
            proposal - own
        ), basis

    def max_step_fraction(self, move: Array) -> Array:
        return _MAX_ETA_STEP / jnp.abs(self.data.values(move)).max()

    def gain(self, before: Array, after: Array) -> Array:
        return before - after

    def variance(self, misfit: Array, parameters: Array) -> Array:
        return jnp.ones_like(misfit)

    def near(self, matrix: Array) -> LeastSquares:
        return factored(self.data.linearised(self.data.values(matrix)))

    def price(self) -> float:
        return PARAMETER_PENALTY

    def rounding(self) -> Array:
        return jnp.zeros((), self.saturated.dtype)


def scored_cut(data: Evidence, covered: Coverage | None, settings: Settings) -> Cut:
    """Fit clicks or counts on balanced arms."""
    search = settings.search
    solution = by_coverage(
        covered, search, lambda: _refined(data, search), lambda: _shrunk(data, search.width)
    )
    return cut_of(data, solution, covered)


def prior_events(shape: tuple[int, ...]) -> float:
    return sum(shape[-2:]) / 4


def deviance(data: Evidence) -> Deviance:
    likelihood = data.likelihood()
    return Deviance(likelihood, _saturated(likelihood))


def _saturated(data: Tally) -> Array:
    """The η of each arm's own mean."""
    means = data.means * (1 - 2 * jnp.finfo(data.means.dtype).eps)
    return jnp.where(data.counts > 0, data.family.link(means), 0)


def _first_guess(data: Evidence) -> Array:
    """Each arm's η, with one prior event of its own."""
    return _saturated(data.with_events(jnp.ones((), data.means.dtype)))


def _refined(data: Evidence, search: Search) -> Solution:
    # Only the directions of the start matter. At nearly zero, no mean overflows.
    start = data.arms.combine(_first_guess(data))
    return refine(
        deviance(data), 1e-3 * start / (jnp.linalg.norm(start) + 1), search.width, search.rank_known
    )


def _shrunk(evidence: Evidence, width: int) -> Solution:
    """Alternate between linearising the likelihood and fitting shrunken factors to it."""
    n, start, data = evidence.measured.sum(), _first_guess(evidence), evidence.likelihood()

    def solve(eta: Array) -> Solution:
        working = data.linearised(eta)
        weight = working.counts.sum() / n
        unit = jnp.sqrt(working.sums @ working.means / (weight * n) + 0.01)
        problem = factored(Tally(data.arms, working.counts / weight, working.means / unit))
        solution = shrink(problem, 0 * unit, n, width, 1 / (weight * unit**2))
        return solution._replace(left=unit * solution.left, variance=jnp.ones_like(unit))

    def reweight(carry: tuple[Solution, Array, Array, int]) -> tuple:
        _, eta, _, rounds = carry
        solution = solve(eta)
        step = data.values(solution.left @ solution.right.T) - eta
        moved = jnp.sqrt(data.information(eta) @ step**2 / n)
        return solution, eta + jnp.clip(step, -_MAX_ETA_STEP, _MAX_ETA_STEP), moved, rounds + 1

    first = zeros_in_shape_of(solve, start), start, jnp.inf + start[0], 0
    solution, _, moved, _ = lax.while_loop(
        lambda c: (c[2] > _SETTLED / 4) & (c[3] < _MAX_REWEIGHTINGS), reweight, first
    )
    return solution._replace(converged=solution.converged & (moved <= _SETTLED))
