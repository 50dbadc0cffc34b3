"""The steps of `fit`, whatever the matrices: take out the units, search the ranks, and put the units back.

Each step is a stage, so `sweep` leaves out those whose results a trial does not use.
"""

import functools
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled
from lpa_jax.estimators.samples import Samples, counted
from lpa_jax.estimators.tally import Tally, nonzero
from lpa_jax.fitting import robust as reweighting
from lpa_jax.fitting.certificate import responses_resolved
from lpa_jax.fitting.coordinates import Coordinates, Triplets
from lpa_jax.fitting.cut import Cut, or_the_level, void_if_shrunk
from lpa_jax.fitting.derivatives import with_perturbation, without_derivative
from lpa_jax.fitting.dropped import Split, dropped_part, split_misfit, with_the_unshown
from lpa_jax.fitting.evidence import Evidence, evidence_of
from lpa_jax.fitting.matrix_fit import AnyMatrix
from lpa_jax.fitting.rescaling import Scales, with_scales
from lpa_jax.fitting.result import Fit, assembled
from lpa_jax.fitting.routes import Settings
from lpa_jax.fitting.span_fit import InSubspace
from lpa_jax.fitting.weak import overstated
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.status import Status, worst

Space: TypeAlias = AnyMatrix | InSubspace
"""The matrices that a fit chooses from, in balanced coordinates."""

_OPTIMISED_FROM = 2**13
"""Smaller problems are compiled without optimisation, which costs seconds and saves milliseconds a call."""


@compiled("settings", fast_compile=True, unoptimised_below=_OPTIMISED_FROM, in_parts=True)
def fit_any_matrix(samples: Samples, trials: Array | None, settings: Settings) -> Fit:
    return _fit_in(AnyMatrix.of(samples.arms), samples, trials, settings)


@compiled("settings", fast_compile=True, in_parts=True)
def fit_in_span(samples: Samples, trials: Array | None, settings: Settings) -> Fit:
    return _fit_in(InSubspace.of(samples.arms), samples, trials, settings)


def _fit_in(space: Space, samples: Samples, trials: Array | None, settings: Settings) -> Fit:
    samples = samples.replace(arms=space.arms, weights=None, covariance=None)
    data, cut, scales = _search_ranks(space, samples, trials, settings)
    at_the_rank, estimate, matrix, noise = _complete(space, samples, data, cut, scales, settings)
    triplets = _triplets(space, at_the_rank, cut, scales)
    cut = cut.replace(status=_certify(space, samples, cut, settings))
    status = worst(cut.status, Status.UNRESOLVED.unless(space.resolved))
    found = assembled(matrix, triplets, noise, space.predictor(estimate, cut, scales), status)
    kind = "robust" if settings.robust else "shrunk"
    return found if settings.has_derivative else without_derivative(found, samples, kind)


@compiled("settings")
def _search_ranks(
    space: Space, samples: Samples, trials: Array | None, settings: Settings
) -> tuple[Evidence, Cut, Scales]:
    """What was fitted, with its derivative; the cut that was made of it; and the scales that it is in."""
    data = evidence_of(samples, trials, space.prior_events)
    # Seeds differ widely in the ranks and the sweeps that they need, so a CPU fits them one by one.
    fixed = lax.stop_gradient((space, samples, data))
    cut, scales = one_by_one(functools.partial(_cut_of_one_seed, settings=settings), *fixed)
    data = cut.data if settings.robust else scales.applied_to(data)
    return data, cut.replace(data=lax.stop_gradient(data)), scales


def _cut_of_one_seed(
    space: Space, samples: Samples, data: Evidence, settings: Settings
) -> tuple[Cut, Scales]:
    """The cut keeps its evidence only if it is robust, since any other is known, and holds the arms."""
    solve = space.solver(data, settings)

    def at(scales: Scales) -> Cut:
        if not settings.robust:
            return solve(scales.applied_to(data))
        units = scales.cells.ravel()[samples.index] if data.arms._is_table else 1
        return reweighting.iterate(solve, samples.replace(response=samples.response / units))

    cut, scales = with_scales(at, data)
    below_the_cap = not settings.capped or cut.rank < settings.search.width
    cut = cut.replace(status=worst(cut.status, Status.MAX_RANK.unless(below_the_cap)))
    if data.arms._is_table and not settings.search.rank_known:
        cut = or_the_level(cut)
    if settings.search.spans:
        cut = void_if_shrunk(cut)
    return cut if settings.robust else cut.replace(data=None), scales


@compiled("settings")
def _complete(
    space: Space, samples: Samples, data: Evidence, cut: Cut, scales: Scales, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """The cut's matrix and the estimate, with their derivatives; and the user's matrix and noise."""
    at_the_rank = estimate = space.with_derivative(cut, data) if settings.has_derivative else cut.matrix
    residuals = data.residuals(at_the_rank)
    split = split_misfit(data, residuals, cut.parameters)
    if not settings.search.rank_known:
        coordinates = space.coordinates()
        change = dropped_part(residuals, split, coordinates.metric)
        if settings.search.spans is not False:
            change = _hedged(change, at_the_rank, cut, residuals, split, coordinates)
        estimate += change
    noise = _noise(estimate, samples, data, split, scales)
    return at_the_rank, estimate, data.unit * space.restored(estimate, scales), noise


def _hedged(
    change: Array, matrix: Array, cut: Cut, residuals: Tally, split: Split, coordinates: Coordinates
) -> Array:
    """For least squares, the `change` also shrinks the weak directions, and allows for unshown ones."""
    variance = jnp.ones_like(split.variance) if cut.data.family.noise_known else split.variance
    gain = residuals.counts @ residuals.arms.values(matrix) ** 2 / nonzero(variance)
    excess, weakness = overstated(matrix, gain, cut, coordinates)
    hedged = with_the_unshown(change, split, cut.parameters, weakness) - excess
    return jnp.where(~cut.shrunk & (variance > 0), hedged, change)


def _noise(estimate: Array, samples: Samples, data: Evidence, split: Split, scales: Scales) -> Array:
    """The standard deviation of the noise, in the user's unit."""
    if data.family.noise_known:
        variances = data.family.slope(data.arms.values(estimate))[samples.index]
        return jnp.sqrt(scales.dispersion * jnp.mean(variances, where=counted(samples)))
    is_exact = split.variance <= 0
    noise = jnp.where(is_exact, 0, jnp.sqrt(jnp.where(is_exact, 1, split.variance)))
    return noise * data.unit * scales.rows.min() * scales.columns.min()


@compiled()
def _triplets(space: Space, at_the_rank: Array, cut: Cut, scales: Scales) -> Triplets:
    """The cut's singular triplets in the user's units, with their derivative."""
    matrix = cut.data.unit * space.restored(at_the_rank, scales)
    return with_perturbation(lax.stop_gradient(space).triplets(cut, scales), matrix, cut.rank)


@compiled("settings")
def _certify(space: Space, samples: Samples, cut: Cut, settings: Settings) -> Array:
    """The cut's status, with the checks that follow the search."""
    space, samples = lax.stop_gradient((space, samples))
    resolved = samples.family.noise_known or responses_resolved(
        samples.response, counted(samples), cut.shrunk
    )
    minimal = space.is_minimal(cut, settings)
    return worst(cut.status, Status.STALLED.unless(minimal), Status.UNRESOLVED.unless(resolved))
