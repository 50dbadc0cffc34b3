"""`fit` for clicks and counts: each of its least-squares steps becomes a step of Fisher scoring.

Separated data have no maximum-likelihood estimate. So `(d1 + d2)/4` prior events at the pooled rate are
shared among the measured arms. That keeps every estimate finite, and matters less as real events come in.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import replace, zeros_in_shape_of
from lpa_jax.estimators.likelihood import Likelihood
from lpa_jax.fitting.factors import LeastSquares, Solution, least_squares, solve_factor
from lpa_jax.fitting.refine import refine
from lpa_jax.fitting.routes import Coverage, Outcome, Search, by_coverage, outcome_of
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
    data: Likelihood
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
        working = self.data.linearised(self.data.values(matrix))
        return least_squares(working.arms, working.counts, working.sums)

    def price(self) -> float:
        return PARAMETER_PENALTY

    def rounding(self) -> Array:
        return jnp.zeros((), self.saturated.dtype)


def scored_fit(data: Likelihood, covered: Coverage | None, search: Search) -> Outcome:
    """Fit clicks or counts on balanced arms."""

    def shrunk() -> tuple[LeastSquares, Solution, Array]:
        return _shrunk(data, search.width)

    def refined() -> tuple[LeastSquares, Solution, Array]:
        return _refined(data, search)

    return outcome_of(*by_coverage(covered, search, refined, shrunk), covered)


def prior_events(shape: tuple[int, ...]) -> float:
    return sum(shape[-2:]) / 4


def deviance(data: Likelihood, events: float) -> Deviance:
    """The deviance of the data, with this total of prior events added."""
    return Deviance(*_with_events(data, (events / jnp.sum(data.counts > 0)).astype(data.sums.dtype)))


def _with_events(data: Likelihood, events: Array) -> tuple[Likelihood, Array]:
    """Add this many prior events to each measured arm. Also returns the η of each arm's own mean."""
    family, measured, pooled = data.family, data.counts > 0, data.pooled
    trials = measured * events / family.slope(family.link(pooled))
    data = replace(data, counts=data.counts + trials, sums=data.sums + trials * pooled)
    means = data.sums / jnp.where(measured, data.counts, 1) * (1 - 2 * jnp.finfo(pooled.dtype).eps)
    return data, jnp.where(measured, family.link(means), 0)


def _refined(data: Likelihood, search: Search) -> tuple[LeastSquares, Solution, Array]:
    loss, one = deviance(data, prior_events(data.arms.shape)), jnp.ones((), data.sums.dtype)
    # Only the directions of the start matter. At nearly zero, no mean overflows.
    start = data.arms.combine(_with_events(data, one)[1])
    solution = refine(loss, 1e-3 * start / (jnp.linalg.norm(start) + 1), search.width, search.rank_known)
    return loss.near(solution.left.mean @ solution.right.mean.T), solution, one


def _shrunk(data: Likelihood, width: int) -> tuple[LeastSquares, Solution, Array]:
    """Alternate between linearising the likelihood and fitting shrunken factors to it."""
    n = jnp.sum(data.counts > 0)
    start = _with_events(data, jnp.ones_like(data.sums[0]))[1]
    data = deviance(data, prior_events(data.arms.shape)).data

    def solve(eta: Array) -> tuple[LeastSquares, Solution, Array]:
        working = data.linearised(eta)
        weight = working.counts.sum() / n
        unit = jnp.sqrt(working.misfit(jnp.zeros(data.arms.shape[1:], eta.dtype))[0] / (weight * n) + 0.01)
        problem = least_squares(data.arms, working.counts / weight, working.sums / (weight * unit))
        return problem, shrink(problem, 0 * unit, n, width, 1 / (weight * unit**2)), unit

    def reweight(carry: tuple[tuple[LeastSquares, Solution, Array], Array, Array, int]) -> tuple:
        _, eta, _, rounds = carry
        _, solution, unit = found = solve(eta)
        step = data.values(unit * solution.left.mean @ solution.right.mean.T) - eta
        moved = jnp.sqrt(data.information(eta) @ step**2 / n)
        return found, eta + jnp.clip(step, -_MAX_ETA_STEP, _MAX_ETA_STEP), moved, rounds + 1

    first = zeros_in_shape_of(solve, start), start, jnp.inf + start[0], 0
    (problem, solution, unit), _, moved, _ = lax.while_loop(
        lambda c: (c[2] > _SETTLED / 4) & (c[3] < _MAX_REWEIGHTINGS), reweight, first
    )
    return problem, solution._replace(converged=solution.converged & (moved <= _SETTLED)), unit
