"""`fit`: take out the units, solve by the route that the samples allow, and put the units back."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, only_if, replace
from lpa_jax.arms.balance import balance
from lpa_jax.arms.sets import EntryArms, PairArms
from lpa_jax.arms.subspaces import SubspaceArms
from lpa_jax.arms.whitening import check_dense_fits
from lpa_jax.estimators.samples import Samples, check_samples, padded
from lpa_jax.estimators.tangent import stationary
from lpa_jax.families import GAUSSIAN, require_gaussian
from lpa_jax.fitting import robust as reweighting
from lpa_jax.fitting.certificate import at_a_minimum
from lpa_jax.fitting.coordinates import AllMatrices
from lpa_jax.fitting.cut import Cut, or_the_level
from lpa_jax.fitting.derivatives import (
    balancing_metric,
    with_perturbation,
    without_derivative,
    working_problem,
)
from lpa_jax.fitting.evidence import Evidence, evidence_of
from lpa_jax.fitting.factors import singular_triplets
from lpa_jax.fitting.rescaling import Scales
from lpa_jax.fitting.result import Fit, Predictor, TablePredictor
from lpa_jax.fitting.routes import Search, Settings, coverage, gaussian_cut
from lpa_jax.fitting.scoring import prior_events, scored_cut
from lpa_jax.fitting.span_fit import fit_in_span
from lpa_jax.fitting.steps import completed, cut_at_its_scales
from lpa_jax.fitting.uncertainty import Uncertainty
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.refusals import with_slope
from lpa_jax.status import Status, worst

_FIRST_CAP, _LAST_CAP = 16, 128
"""The default limit on the rank starts at the first of these, and doubles while the rank reaches it."""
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
    return fit_trials(padded(samples), None, rank, robust, max_rank)


def fit_trials(
    samples: Samples, trials: Array | None, rank: int | None, robust: bool, max_rank: int | None
) -> Fit:
    """`fit`, where each response of a family may be the mean of several `trials`."""
    arms, full = samples.arms, min(samples.arms.shape[1:])
    if rank is not None:
        width = check.rank(rank, arms.shape)
    else:
        width = min(full, _FIRST_CAP if max_rank is None else check.whole("max_rank", max_rank))
    _check_memory(samples)
    if robust:
        reweighting.check_suitable(samples)
    search = Search(
        width, rank_known=rank is not None, spans=None, noise_known=samples.family is not GAUSSIAN
    )
    if not isinstance(arms, SubspaceArms):
        search = search._replace(spans=_spans(samples, search))

    while True:
        capped = rank is None and max_rank is None and search.width < full
        solve = fit_in_span if isinstance(arms, SubspaceArms) else _fit
        found = solve(samples, trials, Settings(search, robust, capped))
        if check.has_failed(found.matrix):
            raise ValueError(
                f"The fit is not finite in {arms.dtype}; check the samples for NaN, or use float64."
            )
        may_rise = capped and search.width < _LAST_CAP and check.concrete(found.rank)
        if not (may_rise and found.rank >= search.width):
            return found
        search = search._replace(width=min(2 * search.width, full))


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
    data = evidence_of(samples, trials, prior_events(samples.arms.shape))
    # Seeds differ widely in the ranks and the sweeps that they need, so a CPU fits them one by one.
    cut, scales = one_by_one(functools.partial(_cut, settings=settings), *lax.stop_gradient((samples, data)))
    has_derivative = not settings.robust and settings.search.spans is not False
    data = scales.applied_to(data) if has_derivative else cut.data
    at_the_rank = _with_derivative(cut, data) if has_derivative else cut.matrix

    is_table = isinstance(samples.arms, EntryArms)
    coordinates = AllMatrices(None if is_table else balancing_metric(data.arms))
    estimate, noise = completed(at_the_rank, cut, data, scales, samples, coordinates, settings)
    bases = (scales.rows, scales.columns) if is_table else (balanced.rows.basis, balanced.columns.basis)

    def restored(side: int, factor: Array) -> Array:
        return bases[side][:, None] * factor if is_table else bases[side] @ factor

    def in_user_units(matrix: Array) -> Array:
        return data.unit * restored(0, restored(1, matrix.T).T)

    u, s, v = singular_triplets(restored(0, cut.factors[0]), restored(1, cut.factors[1]), cut.rank)
    left, values, right = with_perturbation((u, s * data.unit, v), in_user_units(at_the_rank), cut.rank)
    matrix, true = in_user_units(estimate), jnp.bool_(True)
    minimal = (
        true if settings.search.spans is False else only_if(~cut.shrunk, lambda: at_a_minimum(cut), true)
    )
    status = worst(
        cut.status,
        Status.STALLED.unless(minimal),
        Status.UNRESOLVED.unless(balanced.resolved),
        Status.NOT_FINITE.unless(jnp.isfinite(matrix).all()),
    )
    predictor = (TablePredictor if is_table else Predictor)(
        bases, estimate, Uncertainty(cut, scales.dispersion)
    )
    found = Fit(
        matrix=matrix,
        rank=cut.rank,
        left=left,
        singular_values=values,
        right=right,
        noise=noise,
        shrunk=cut.shrunk,
        converged=status == Status.CONVERGED,
        _predictor=predictor,
        status=status,
    )
    return (
        found
        if has_derivative
        else without_derivative(found, samples, "robust" if settings.robust else "shrunk")
    )


def _cut(samples: Samples, data: Evidence, settings: Settings) -> tuple[Cut, Scales]:
    search = settings.search
    covered = None if search.spans is False else coverage(samples, search.spare)
    solve = functools.partial(
        scored_cut if search.noise_known else gaussian_cut, covered=covered, settings=settings
    )
    cut, scales = cut_at_its_scales(solve, samples, data, settings)
    if isinstance(data.arms, EntryArms) and not search.rank_known:
        cut = or_the_level(cut)
    resolved = covered is None or covered.resolved
    return replace(cut, status=worst(cut.status, Status.UNRESOLVED.unless(resolved))), scales


def _with_derivative(cut: Cut, data: Evidence) -> Array:
    """The cut's matrix, with its derivative in the `data`. That of a shrunk fit is NaN."""
    slope = jnp.where(cut.shrunk, jnp.nan, 1).astype(data.unit.dtype)
    tied = stationary(cut.matrix, cut.directions, working_problem(data, cut.matrix), 0 * slope)
    return with_slope(cut.matrix, jnp.where(cut.is_level, data.level, tied), slope)
