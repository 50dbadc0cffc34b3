"""`fit` on arms with a subspace: the best matrix of each rank in it, and the best of those ranks."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled, replace
from lpa_jax.arms.span_balance import SpanBalance, balance_span
from lpa_jax.arms.subspaces import SubspaceArms, from_real
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.estimators.likelihood import Likelihood
from lpa_jax.estimators.samples import Samples, count, counted, tally
from lpa_jax.estimators.span_tangent import InSpan, Solved, stationary_in_span, top_stiffness
from lpa_jax.fitting import robust as reweighting
from lpa_jax.fitting.certificate import responses_resolved
from lpa_jax.fitting.derivatives import noise_of, with_perturbation, without_derivative, working_problem
from lpa_jax.fitting.refine import Loss
from lpa_jax.fitting.result import Fit, SpanPredictor
from lpa_jax.fitting.routes import Settings, squared_error
from lpa_jax.fitting.scoring import deviance, prior_events
from lpa_jax.fitting.span_descent import Fitted, onto_rank
from lpa_jax.fitting.span_ranks import best_rank
from lpa_jax.fitting.uncertainty import JointUncertainty
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.hermitian import eigenpairs
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.refusals import with_slope
from lpa_jax.linalg.vec import unvec
from lpa_jax.status import Status, worst


class _Outcome(NamedTuple):
    """A fit, with the responses divided by `unit`."""

    matrix: Array
    """The coefficients, exactly of their rank."""
    fitted: Fitted
    """The fit that gives the standard errors. For rank zero it is that of the next rank."""
    rank: Array
    variance: Array
    unit: Array


@compiled("settings", fast_compile=True)
def fit_in_span(samples: Samples, trials: Array | None, settings: Settings) -> Fit:
    arms = samples.arms
    assert isinstance(arms, SubspaceArms)
    span = balance_span(arms)
    samples = replace(samples, arms=span.arms, weights=None, covariance=None)
    fixed = lax.stop_gradient((samples, trials, span))
    outcome, shrunk, status = one_by_one(functools.partial(_solve, settings=settings), *fixed)

    coefficients = outcome.matrix
    if not settings.robust:
        coefficients = _with_derivative(outcome, shrunk, samples, trials, span)
    matrix = from_real(arms, unvec(outcome.unit * (span.change @ coefficients)[:, 0], arms.shape))
    left, values, right = with_perturbation(
        _triplets(lax.stop_gradient(matrix), outcome.rank), matrix, outcome.rank
    )
    uncertainty = JointUncertainty(outcome.fitted.root, outcome.variance)
    status = worst(status, Status.NOT_FINITE.unless(jnp.isfinite(matrix).all()))
    found = Fit(
        matrix=matrix,
        rank=outcome.rank,
        left=left,
        singular_values=values,
        right=right,
        noise=noise_of(outcome.unit * jnp.sqrt(outcome.variance), samples, coefficients, outcome.unit),
        shrunk=shrunk,
        converged=status == Status.CONVERGED,
        _predictor=SpanPredictor((span.change,), coefficients, uncertainty, outcome.unit, samples.family),
        status=status,
    )
    return without_derivative(found, samples, "robust") if settings.robust else found


def _solve(
    samples: Samples, trials: Array | None, span: SpanBalance, settings: Settings
) -> tuple[_Outcome, Array, Array]:
    """The outcome, whether it is shrunk, and the status."""
    counts, sums = tally(samples, trials)
    root = inverse_root(span.arms, counts / counts.sum(), (jnp.diag(span.absent),), resolution=8)
    shrunk = ~jnp.isfinite(root).all()
    search = functools.partial(_outcome, span=span, settings=settings, shrunk=shrunk, n=count(samples))

    def weighted_fit(response: Array, importance: Array | None) -> _Outcome:
        loss, unit = squared_error(samples, response, importance)
        return search(loss)._replace(unit=unit)

    resolved = span.resolved
    if settings.search.noise_known:
        outcome = search(deviance(Likelihood(span.arms, counts, sums, samples.family), _events(span)))
    else:
        outcome = (
            reweighting.iterate(weighted_fit, samples)
            if settings.robust
            else weighted_fit(samples.response, None)
        )
        resolved &= responses_resolved(samples.response, counted(samples), shrunk)
    # The normal matrix must hold the weakest direction of the samples beside the stiff penalty.
    condition = jnp.mean(jnp.diag(span.arms.gram(counts / counts.sum()))) * jnp.sum(root**2, axis=1).max()
    resolved &= shrunk | (condition * top_stiffness(root.dtype) * jnp.finfo(root.dtype).eps < 0.1)
    causes = [Status.MAX_STEPS.unless(outcome.fitted.converged), Status.UNRESOLVED.unless(resolved)]
    causes.append(Status.STARTS_DISAGREE.unless(~outcome.fitted.rivalled | ~resolved))
    if settings.capped:
        causes.append(Status.MAX_RANK.unless(outcome.rank < settings.search.width))
    return outcome, shrunk, worst(*causes)


def _events(span: SpanBalance) -> float:
    return prior_events(span.directions.shape) / span.copies()


def _outcome(data: Loss, span: SpanBalance, settings: Settings, shrunk: Array, n: Array) -> _Outcome:
    (chosen, rank), step = best_rank(data, span, settings.search, shrunk, n), span.rank_step
    coefficients = onto_rank(span, chosen.coefficients, jnp.maximum(rank, step)) * (rank > 0)
    parameters = jnp.where(shrunk, chosen.parameters, jnp.round(chosen.parameters)) * (rank > 0)
    variance = data.variance(data.misfit(coefficients)[0], parameters)
    return _Outcome(
        coefficients,
        chosen._replace(converged=chosen.converged | (rank == 0)),
        rank,
        variance,
        jnp.ones_like(variance),
    )


def _with_derivative(
    outcome: _Outcome, shrunk: Array, samples: Samples, trials: Array | None, span: SpanBalance
) -> Array:
    """The coefficients, with their derivative. That of a shrunk fit is NaN."""
    at, unit = outcome.fitted.coefficients, outcome.unit
    data = working_problem(samples, trials, at, unit, _events(span))
    solved = Solved(
        at,
        jnp.maximum(outcome.rank, span.rank_step) * span.copies(),
        0 * lax.stop_gradient(span.directions[0]),
        span.absent,
    )
    moving = stationary_in_span(solved, InSpan(data, span.directions, 0 * unit))
    return with_slope(outcome.matrix, moving, jnp.where(shrunk, jnp.nan, outcome.rank > 0).astype(unit.dtype))


def _triplets(matrix: Array, rank: Array) -> tuple[Array, Array, Array]:
    """U, s and V with `matrix = U diag(s) Vᵀ`, and zeros past the rank."""
    if jnp.iscomplexobj(matrix):
        values, vectors = eigenpairs(matrix)
        u, s, vt = vectors * jnp.sign(values), jnp.abs(values), vectors.conj().T
    else:
        u, s, vt = svd(matrix)
    kept = jnp.arange(len(s)) < rank
    return u * kept, s * kept, vt.T * kept
