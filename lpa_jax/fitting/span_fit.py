"""`fit` on arms with a subspace: the best matrix of each rank in it, and the best of those ranks."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled
from lpa_jax.arms.balance import balance
from lpa_jax.arms.sets import DenseArms
from lpa_jax.arms.span_balance import SpanBalance, balance_span
from lpa_jax.arms.subspaces import SubspaceArms
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.estimators.samples import Samples
from lpa_jax.estimators.span_tangent import InSpan, Solved, stationary_in_span, top_stiffness
from lpa_jax.fitting.coordinates import Coefficients
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.derivatives import (
    balancing_metric,
    with_perturbation,
    without_derivative,
)
from lpa_jax.fitting.evidence import Evidence, evidence_of
from lpa_jax.fitting.refine import Loss
from lpa_jax.fitting.rescaling import Scales
from lpa_jax.fitting.result import Fit, SpanPredictor, assembled
from lpa_jax.fitting.routes import Search, Settings, squared_error
from lpa_jax.fitting.scoring import deviance, prior_events
from lpa_jax.fitting.span_descent import onto_rank
from lpa_jax.fitting.span_ranks import best_rank
from lpa_jax.fitting.steps import completed, cut_at_its_scales
from lpa_jax.fitting.uncertainty import Uncertainty
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.hermitian import eigenpairs, embedded
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.refusals import with_slope
from lpa_jax.linalg.vec import unvec
from lpa_jax.status import Status, worst


@compiled("settings", fast_compile=True)
def fit_in_span(samples: Samples, trials: Array | None, settings: Settings) -> Fit:
    arms = samples.arms
    assert isinstance(arms, SubspaceArms)
    span = balance_span(arms)
    samples = samples.replace(arms=span.arms, weights=None, covariance=None)
    data = evidence_of(samples, trials, prior_events(span.directions.shape) / span.copies())
    fixed = lax.stop_gradient((samples, data, span))
    cut, scales = one_by_one(functools.partial(_cut, settings=settings), *fixed)
    data = scales.applied_to(data) if settings.has_derivative else cut.data
    at_the_rank = _with_derivative(cut, data, span) if settings.has_derivative else cut.matrix
    coordinates = Coefficients(span, balancing_metric(balance(DenseArms(embedded(arms.dense()).mT)).arms))
    estimate, noise = completed(at_the_rank, cut, data, scales, samples, coordinates, settings)

    def in_user_units(coefficients: Array) -> Array:
        return arms._from_real(unvec(data.unit * (span.change @ coefficients)[:, 0], arms.shape))

    matrix, of_its_rank = in_user_units(estimate), in_user_units(at_the_rank)
    triplets = _triplets(lax.stop_gradient(of_its_rank), cut.rank)
    triplets = with_perturbation(triplets, of_its_rank, cut.rank)
    predictor = SpanPredictor((span.change,), estimate, Uncertainty(cut, scales.dispersion, span))
    found = assembled(matrix, triplets, noise, predictor, cut.status)
    kind = "robust" if settings.robust else "shrunk"
    return found if settings.has_derivative else without_derivative(found, samples, kind)


def _cut(samples: Samples, data: Evidence, span: SpanBalance, settings: Settings) -> tuple[Cut, Scales]:
    weights = data.counts / data.counts.sum()
    root = inverse_root(span.arms, weights, (jnp.diag(span.absent),), resolution=8)
    # The normal matrix must hold the weakest direction of the samples beside the stiff penalty.
    # Shrinkage makes up for a few directions that it cannot hold, but not for most.
    curvature = jnp.mean(jnp.diag(span.arms.gram(weights)))
    rounding = curvature * top_stiffness(root.dtype) * jnp.finfo(root.dtype).eps
    shrunk = ~(rounding * jnp.sum(root**2, axis=1).max() < 0.1) | (settings.search.spans is False)
    mostly_lost = jnp.mean(rounding * jnp.diag(root) ** 2 >= 0.1, where=span.absent == 0) > 0.5
    solve = functools.partial(_best_cut, span=span, search=settings.search, shrunk=shrunk)
    cut, scales = cut_at_its_scales(solve, samples, data, settings)
    return cut.replace(status=jnp.where(span.resolved & ~mostly_lost, cut.status, Status.UNRESOLVED)), scales


def _best_cut(data: Evidence, span: SpanBalance, search: Search, shrunk: Array) -> Cut:
    loss: Loss = deviance(data) if search.noise_known else squared_error(data)
    chosen, rank = best_rank(loss, span, search, shrunk, data.n)
    coefficients = onto_rank(span, chosen.coefficients, jnp.maximum(rank, span.rank_step)) * (rank > 0)
    parameters = jnp.where(shrunk, chosen.parameters, jnp.round(chosen.parameters)) * (rank > 0)
    return Cut(
        data=data,
        factors=(coefficients, jnp.ones((1, 1), coefficients.dtype)),
        rank=rank,
        parameters=parameters,
        variance=loss.variance(loss.misfit(coefficients)[0], parameters),
        shrunk=shrunk,
        status=worst(
            Status.MAX_STEPS.unless(chosen.converged | (rank == 0)),
            Status.STARTS_DISAGREE.unless(~chosen.rivalled),
        ),
        is_level=jnp.bool_(False),
        penalised=chosen.coefficients,
    )


def _with_derivative(cut: Cut, data: Evidence, span: SpanBalance) -> Array:
    """The coefficients, with their derivative. That of a shrunk fit is NaN."""
    at, unit = cut.penalised, data.unit
    assert at is not None
    rank = jnp.maximum(cut.rank, span.rank_step) * span.copies()
    solved, problem = (
        Solved(at, rank, 0 * lax.stop_gradient(span.directions[0]), span.absent),
        data.working_problem(at),
    )
    moving = stationary_in_span(solved, InSpan(problem, span.directions, 0 * unit))
    return with_slope(cut.matrix, moving, jnp.where(cut.shrunk, jnp.nan, cut.rank > 0).astype(unit.dtype))


def _triplets(matrix: Array, rank: Array) -> tuple[Array, Array, Array]:
    """U, s and V with `matrix = U diag(s) Vᵀ`, and zeros past the rank."""
    if jnp.iscomplexobj(matrix):
        values, vectors = eigenpairs(matrix)
        u, s, vt = vectors * jnp.sign(values), jnp.abs(values), vectors.conj().T
    else:
        u, s, vt = svd(matrix)
    kept = jnp.arange(len(s)) < rank
    return u * kept, s * kept, vt.T * kept
