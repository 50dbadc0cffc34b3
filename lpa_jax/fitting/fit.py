"""`fit`: take out the units, solve by the route that the samples allow, and put the units back."""

import functools
import warnings

import numpy as np
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, replace
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.sets import EntryArms, PairArms
from lpa_jax.arms.subspaces import SubspaceArms
from lpa_jax.arms.whitening import check_dense_fits
from lpa_jax.estimators.likelihood import Likelihood
from lpa_jax.estimators.samples import Samples, check_samples, counted, padded, tally
from lpa_jax.families import GAUSSIAN, require_gaussian
from lpa_jax.fitting import robust as reweighting
from lpa_jax.fitting.certificate import at_a_minimum, responses_resolved
from lpa_jax.fitting.derivatives import differentiable, noise_of, without_derivative
from lpa_jax.fitting.result import Fit, in_user_units
from lpa_jax.fitting.routes import Search, Settings, coverage, weighted_fit
from lpa_jax.fitting.scoring import scored_fit
from lpa_jax.fitting.span_fit import fit_in_span
from lpa_jax.fitting.uncertainty import uncertainty
from lpa_jax.fitting.weak_tables import allow_for_weak_evidence
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.status import Status, worst
from lpa_jax.tables.scales import repeats_differ_in_scale

_UNEQUAL_NOISE = (
    "Rows or columns of this table are on very different scales, and fit takes the noise to be the same in "
    "all. Use lpa.estimate or lpa.posterior, which give each its own unit."
)
_MAX_RANK = 16
_OPTIMISED_FROM = 2**13
"""Smaller problems are compiled without optimisation, which costs seconds and saves milliseconds a call."""


def fit(
    samples: Samples, rank: int | None = None, *, robust: bool = False, max_rank: int | None = None
) -> Fit:
    """Estimate the matrix, its rank and the noise level from the samples alone.

    Where the samples span, it solves least squares at each rank r, and keeps the rank with the least

        RSS(r)/σ² + 2.5·r·(d1 + d2 − r)

    Where they do not, as in a partly filled table, it shrinks the factors by an amount learnt from the
    samples. The predictions depend neither on the units of the responses, nor on any invertible linear change
    of the row or the column features.

    For clicks and counts it maximises their likelihood in the same way, with a trace of shrinkage that keeps
    it finite. `matrix` is then on the link scale, and the predictions on that of the mean. A table whose
    pattern does not beat the pooled rate gets that rate, and its intervals allow for dropped directions.

    On arms with a subspace it searches the matrices of each rank in that subspace. Where the samples do not
    span it, the shrinkage is a ridge.

    It is differentiable once in the responses and the arms, at its chosen rank, in every family. A robust or
    a shrunk fit is not: that raises or, if the route is known only at run time, gives NaN.

    Args:
        samples: The measurements. Their `weights` and `covariance` are not needed.
        rank: The rank, if it is known. Shrinkage may still zero a direction that the samples do not support.
        robust: Use a Student-t loss, for heavy tails and outliers on both sides of the mean. Responses that
            pile up at one end, such as clicks and sparse counts, are refused. It costs about eight plain
            fits.
        max_rank: The highest rank to consider: by default min(d1, d2, 16).

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> found = lpa.fit(samples)
        >>> int(found.rank), round(float(found.noise), 2)
        (1, 0.1)
    """
    check_samples(samples)
    if robust:
        require_gaussian(samples.family, "A robust fit", "the plain one")
    found = fit_trials(padded(samples), None, rank, robust, max_rank)
    if _has_a_line_below_the_noise(samples, found) and repeats_differ_in_scale(samples):
        warnings.warn(_UNEQUAL_NOISE, stacklevel=2)
    return found


def _has_a_line_below_the_noise(samples: Samples, found: Fit) -> bool:
    """Whether a row or a column of a fitted table varies less than the noise. This is quick to rule out."""
    if not isinstance(samples.arms, EntryArms) or not check.concrete(found.matrix, found.noise):
        return False
    return min(np.ptp(np.asarray(found.matrix), axis=side).min() for side in (0, 1)) < float(found.noise)


def fit_trials(
    samples: Samples, trials: Array | None, rank: int | None, robust: bool, max_rank: int | None
) -> Fit:
    """`fit`, where each response of a family may be the mean of several `trials`."""
    arms, full = samples.arms, min(samples.arms.shape[1:])
    if rank is not None:
        width = check.rank(rank, arms.shape)
    else:
        width = min(full, _MAX_RANK if max_rank is None else check.whole("max_rank", max_rank))
    _check_memory(samples)
    if robust:
        reweighting.check_suitable(samples)
    search = Search(
        width, rank_known=rank is not None, spans=None, noise_known=samples.family is not GAUSSIAN
    )
    capped = rank is None and max_rank is None and width < full
    if isinstance(arms, SubspaceArms):
        found = fit_in_span(samples, trials, Settings(search, robust, capped))
    else:
        found = _fit(
            samples, trials, Settings(search._replace(spans=_spans(samples, search)), robust, capped)
        )
    if check.has_failed(found.matrix):
        raise ValueError(f"The fit is not finite in {arms.dtype}; check the samples for NaN, or use float64.")
    return found


def _check_memory(samples: Samples) -> None:
    arms = samples.arms
    if isinstance(arms, PairArms):
        k, d1, d2 = arms.shape
        check.fits_in_memory(
            f"Fitting {k:,} arms of shape {d1}×{d2}", 12 * k, arms.dtype, "drop rarely measured arms"
        )
    else:
        check_dense_fits(arms)


def _spans(samples: Samples, search: Search) -> bool | None:
    """Whether least squares is possible, if that is known now. Then only one route is compiled."""
    arms = samples.arms
    if len(samples.index) < arms.dimension + search.spare or len(arms) < arms.dimension:
        return False
    samples = lax.stop_gradient(samples)
    if not check.concrete(samples.arms, samples.index, samples.size):
        return None
    spans = _balanced_spans(samples, search.spare)
    return bool(spans) if check.concrete(spans) else None


@compiled("spare", fast_compile=True, unoptimised_below=_OPTIMISED_FROM)
def _balanced_spans(samples: Samples, spare: int) -> Array:
    return coverage(replace(samples, arms=balance(samples.arms).arms), spare).spans


@compiled("settings", fast_compile=True, unoptimised_below=_OPTIMISED_FROM)
def _fit(samples: Samples, trials: Array | None, settings: Settings) -> Fit:
    balanced = balance(samples.arms)
    samples = replace(samples, arms=balanced.arms, weights=None, covariance=None)
    # Seeds differ widely in the ranks and the sweeps that they need, so a CPU fits them one by one.
    fixed = lax.stop_gradient((samples, trials, balanced))
    found = one_by_one(functools.partial(_fit_balanced, settings=settings), *fixed)
    if not settings.robust and settings.search.spans is not False:
        return differentiable(found, samples, trials, balanced)
    noise = noise_of(found.noise, fixed[0], found._predictor.matrix, found._predictor.unit)
    return without_derivative(replace(found, noise=noise), samples, "robust" if settings.robust else "shrunk")


def _fit_balanced(samples: Samples, trials: Array | None, balanced: Balance, settings: Settings) -> Fit:
    search = settings.search
    covered = None if search.spans is False else coverage(samples, search.spare)
    solve = functools.partial(weighted_fit, samples, covered, search)
    if search.noise_known:
        events = Likelihood(samples.arms, *tally(samples, trials), samples.family)
        outcome = scored_fit(events, covered, search)
    elif settings.robust:
        outcome = reweighting.iterate(solve, samples)
    else:
        outcome = solve(samples.response, None)

    errors = uncertainty(outcome.problem, outcome.solution)
    resolved = balanced.resolved
    resolved &= search.noise_known or responses_resolved(samples.response, counted(samples), outcome.shrunk)
    causes = []
    if covered is not None:
        resolved &= outcome.shrunk | covered.resolved
        causes.append(Status.STALLED.unless(outcome.shrunk | at_a_minimum(outcome, errors)))
    if search.noise_known and isinstance(samples.arms, EntryArms):
        outcome, errors = allow_for_weak_evidence(events, outcome, errors)
    causes.append(Status.MAX_STEPS.unless(outcome.solution.converged))
    if settings.capped:
        causes.append(Status.MAX_RANK.unless(outcome.solution.rank < search.width))
    status = worst(*causes, Status.UNRESOLVED.unless(resolved))
    return in_user_units(outcome, errors, balanced, status, samples.family)
