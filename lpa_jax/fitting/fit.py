"""`fit`: check the arguments, and choose the program and the limit on the rank."""

from jax import Array

from lpa_jax import _checks as check
from lpa_jax.estimators.samples import Samples, check_samples, padded
from lpa_jax.families import require_gaussian
from lpa_jax.fitting import robust as reweighting
from lpa_jax.fitting.derivatives import refuse_derivative_of
from lpa_jax.fitting.driver import fit_any_matrix, fit_in_span
from lpa_jax.fitting.result import Fit
from lpa_jax.fitting.routes import Search, Settings

_FIRST_CAP, _LAST_CAP = 16, 128
"""The default limit on the rank starts at the first of these, and doubles while the rank reaches it."""
_ROUTES = {None: None, "least_squares": True, "shrinkage": False}
"""Whether each route takes the samples to span."""


def fit(
    samples: Samples,
    rank: int | None = None,
    *,
    robust: bool = False,
    max_rank: int | None = None,
    route: str | None = None,
) -> Fit:
    """Estimate the matrix, its rank and the noise level from the samples alone.

    Where the samples span, it solves least squares at each rank r, and keeps the rank with the least

        RSS(r)/σ² + 2.5·r·(d1 + d2 − r)

    Where they do not, as in a partly filled table, it shrinks the factors by an amount learnt from the
    samples. The predictions depend neither on the units of the responses, nor on any invertible linear change
    of the row or the column features.

    Unless the rank is given, it then shrinks a direction that was only just kept, and adds what the samples
    show beyond the rank. A table's rows and columns are taken in units of their own, if those differ widely.

    For clicks and counts it maximises their likelihood in the same way, with a trace of shrinkage that keeps
    it finite, and with σ² their dispersion. `matrix` is then on the link scale, and the predictions on that
    of the mean. A table whose pattern does not beat its common level gets that level.

    On arms with a subspace it searches the matrices of each rank in that subspace. Where the samples do not
    span it, the shrinkage is a ridge, and it tries several starts.

    It is differentiable once in the responses and the arms, at its chosen rank, in every family. A robust or
    a shrunk fit is not: that raises or, if only traced values show that it is shrunk, gives NaN.

    Args:
        samples: The measurements. Their `weights` and `covariance` are not needed.
        rank: The rank, if it is known. Shrinkage may still zero a direction that the samples do not support.
        robust: Use a Student-t loss, for heavy tails and outliers on both sides of the mean. Responses that
            pile up at one end, such as clicks and sparse counts, are refused. It costs about eight plain
            fits.
        max_rank: The highest rank to consider. By default it starts at 16 and doubles while the rank
            reaches it, up to 128. Under `jit` it stays at 16.
        route: "least_squares" or "shrinkage". By default the samples decide, so both are compiled
            unless the shapes rule out least squares. A chosen route is the only one compiled. Shrinkage
            serves any samples. Least squares raises on samples that do not span, and under tracing it
            gives NaN and the status `NOT_FINITE`. Unless the rank or the family's noise is
            known, it also needs ten samples more than d1·d2.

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
    return fit_trials(samples._with_padding(), None, rank, robust, max_rank, route)


def fit_trials(
    samples: Samples,
    trials: Array | None,
    rank: int | None,
    robust: bool,
    max_rank: int | None,
    route: str | None = None,
) -> Fit:
    """`fit`, where each response of a family may be the mean of several `trials`."""
    arms, full = samples.arms, min(samples.arms.shape[1:])
    if rank is not None:
        width = check.rank(rank, arms.shape)
    else:
        width = min(full, _FIRST_CAP if max_rank is None else check.whole("max_rank", max_rank))
    arms._check_room_to_fit()
    search = Search(width, rank_known=rank is not None, spans=None, noise_known=samples.family.noise_known)
    search = search._replace(spans=_spans_on(route, samples, search))
    samples = padded(samples) if trials is None else samples
    if robust:
        reweighting.check_suitable(samples)
    solve = fit_in_span if arms._has_subspace else fit_any_matrix

    while True:
        capped = rank is None and max_rank is None and search.width < full
        found = solve(samples, trials, Settings(search, robust, capped))
        if check.has_failed(found.matrix):
            if search.spans and found.shrunk:
                raise _too_few(samples, search)
            raise ValueError(
                f"The fit is not finite in {arms.dtype}; check the samples for NaN, or use float64."
            )
        if not arms._has_subspace and check.concrete(found.shrunk) and found.shrunk:
            refuse_derivative_of("shrunk", samples)
        may_rise = capped and search.width < _LAST_CAP and check.concrete(found.rank)
        if not (may_rise and found.rank >= search.width):
            return found
        search = search._replace(width=min(2 * search.width, full))


def _spans_on(route: str | None, samples: Samples, search: Search) -> bool | None:
    """Whether the fit takes the samples to span, or `None` if it is to find that out at run time."""
    if not isinstance(route, str | None) or route not in _ROUTES:
        raise ValueError(f'route must be "least_squares", "shrinkage" or None, not {route!r}.')
    arms, chosen = samples.arms, _ROUTES[route]
    are_enough = len(samples.index) >= arms.dimension + search.spare and len(arms) >= arms.dimension
    if are_enough or arms._has_subspace:
        return chosen
    if chosen:
        raise _too_few(samples, search)
    return False


def _too_few(samples: Samples, search: Search) -> ValueError:
    arms = samples.arms
    number = "" if arms._has_subspace else f"at least {arms.dimension + search.spare} "
    return ValueError(
        f'route="least_squares" needs {number}samples that span the space of Θ in {arms.dtype}, and these do '
        "not; measure more kinds of arm, or leave out route."
    )
