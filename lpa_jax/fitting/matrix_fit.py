"""`fit` over all matrices: take out the units, solve as the samples allow, and put the units back."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled, only_if
from lpa_jax.arms.balance import balance
from lpa_jax.estimators.samples import Samples
from lpa_jax.estimators.tangent import stationary
from lpa_jax.fitting.certificate import at_a_minimum
from lpa_jax.fitting.coordinates import AllMatrices
from lpa_jax.fitting.cut import Cut, or_the_level
from lpa_jax.fitting.derivatives import (
    balancing_metric,
    with_perturbation,
    without_derivative,
)
from lpa_jax.fitting.evidence import Evidence, evidence_of
from lpa_jax.fitting.factors import singular_triplets
from lpa_jax.fitting.rescaling import Scales
from lpa_jax.fitting.result import Fit, Predictor, TablePredictor, assembled
from lpa_jax.fitting.routes import Settings, coverage, gaussian_cut
from lpa_jax.fitting.scoring import prior_events, scored_cut
from lpa_jax.fitting.steps import completed, cut_at_its_scales
from lpa_jax.fitting.uncertainty import Uncertainty
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.refusals import with_slope
from lpa_jax.status import Status, worst

OPTIMISED_FROM = 2**13
"""Smaller problems are compiled without optimisation, which costs seconds and saves milliseconds a call."""


@compiled("settings", fast_compile=True, unoptimised_below=OPTIMISED_FROM)
def fit_any_matrix(samples: Samples, trials: Array | None, settings: Settings) -> Fit:
    balanced = balance(samples.arms)
    samples = samples.replace(arms=balanced.arms, weights=None, covariance=None)
    data = evidence_of(samples, trials, prior_events(samples.arms.shape))
    # Seeds differ widely in the ranks and the sweeps that they need, so a CPU fits them one by one.
    cut, scales = one_by_one(functools.partial(_cut, settings=settings), *lax.stop_gradient((samples, data)))
    data = scales.applied_to(data) if settings.has_derivative else cut.data
    at_the_rank = _with_derivative(cut, data) if settings.has_derivative else cut.matrix

    is_table = samples.arms._is_table
    coordinates = AllMatrices(None if is_table else balancing_metric(data.arms))
    estimate, noise = completed(at_the_rank, cut, data, scales, samples, coordinates, settings)
    bases = (scales.rows, scales.columns) if is_table else (balanced.rows.basis, balanced.columns.basis)

    def restored(side: int, factor: Array) -> Array:
        return bases[side][:, None] * factor if is_table else bases[side] @ factor

    def in_user_units(matrix: Array) -> Array:
        return data.unit * restored(0, restored(1, matrix.T).T)

    u, s, v = singular_triplets(restored(0, cut.factors[0]), restored(1, cut.factors[1]), cut.rank)
    triplets = with_perturbation((u, s * data.unit, v), in_user_units(at_the_rank), cut.rank)
    uncertainty = Uncertainty(cut, scales.dispersion)
    predictor = (TablePredictor if is_table else Predictor)(bases, estimate, uncertainty)
    status = worst(cut.status, Status.UNRESOLVED.unless(balanced.resolved))
    found = assembled(in_user_units(estimate), triplets, noise, predictor, status)
    kind = "robust" if settings.robust else "shrunk"
    return found if settings.has_derivative else without_derivative(found, samples, kind)


def _cut(samples: Samples, data: Evidence, settings: Settings) -> tuple[Cut, Scales]:
    search = settings.search
    covered = None if search.spans is False else coverage(data.arms, data.counts, data.n, search.spare)
    solve = functools.partial(
        scored_cut if search.noise_known else gaussian_cut, covered=covered, settings=settings
    )
    cut, scales = cut_at_its_scales(solve, samples, data, settings)
    if data.arms._is_table and not search.rank_known:
        cut = or_the_level(cut)
    if covered is None:
        return cut, scales
    minimal = only_if(~cut.shrunk, lambda: at_a_minimum(cut), jnp.bool_(True))
    status = worst(cut.status, Status.STALLED.unless(minimal), Status.UNRESOLVED.unless(covered.resolved))
    return cut.replace(status=status), scales


def _with_derivative(cut: Cut, data: Evidence) -> Array:
    """The cut's matrix, with its derivative in the `data`. That of a shrunk fit is NaN."""
    slope = jnp.where(cut.shrunk, jnp.nan, 1).astype(data.unit.dtype)
    tied = stationary(cut.matrix, cut.directions, data.working_problem(cut.matrix), 0 * slope)
    return with_slope(cut.matrix, jnp.where(cut.is_level, data.level, tied), slope)
