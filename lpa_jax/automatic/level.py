"""The values' common level: whether the arms can express it, and what to say if they cannot."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from lpa_jax.arms.interface import regressed_ones
from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.samples import Samples

_Z_SCORE = 4
"""The residuals show a missed level if their part along it lies this many standard errors from zero."""
_OUTLIER = 6
"""A residual is an outlier at this many median deviations from the median."""
_TOLERANCE = 1e-4
"""Values this near to one count as a constant."""


def constant_in(arms: ArmSet) -> np.ndarray | None:
    """The matrix whose inner product with every arm is one, or `None` if there is none."""
    matrix, values = arms._nearest_constant()
    if not _is_one(values):
        return None
    return np.asarray(arms._projected(arms._from_real(jnp.asarray(matrix, arms.dtype))))


def check_level(
    samples: Samples, trials: np.ndarray | None, fitted: Callable[[], np.ndarray], robust: bool
) -> tuple[str, ...]:
    """Refuse values whose level the arms miss so far that their mean predicts them better than a fit.

    A smaller miss gives a note. `fitted()` gives each arm's mean by `fit`, and is called only if needed.
    """
    nearly_one = samples.arms._nearest_constant()[1]
    if _is_one(nearly_one):
        return ()
    index, response = np.asarray(samples.index), np.asarray(samples.response, float)
    means = fitted()[index].astype(float)
    used = _without_outliers(response - means) if robust else slice(None)
    variances = _least_variances(samples, trials, means)[used]
    response, means, nearly_one = response[used], means[used], nearly_one[index][used]

    # A shrunk fit also leaves a part of the level that the arms can express. That part is not their fault.
    residuals = _unexplained(response - means, nearly_one)
    if not _follows(residuals, _unexplained(np.ones(len(response)), nearly_one), variances):
        return ()
    cause = (
        f"The {_lacking(samples.arms)} lack a constant, so they miss the values' common level. Give them a "
        "feature that is always one."
    )
    if np.mean(residuals**2) > response.var():
        raise ValueError(cause)
    return (cause,)


def _without_outliers(residuals: np.ndarray) -> np.ndarray:
    deviations = np.abs(residuals - np.median(residuals))
    return deviations <= _OUTLIER * np.median(deviations)


def _least_variances(samples: Samples, trials: np.ndarray | None, means: np.ndarray) -> np.ndarray:
    """The variance of rounding, or that of the family, which residuals hide if events are mostly absent."""
    if not samples.family.noise_known:
        return np.full(len(means), len(means) * np.finfo(samples.response.dtype).eps * np.mean(means**2))
    return np.asarray(samples.family.slope(samples.family.link(jnp.asarray(means)))) / (
        1 if trials is None else trials
    )


def _unexplained(values: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The residuals of a regression on one direction. A direction that is only rounding explains nothing."""
    return values - direction * (direction @ values) / max(direction @ direction, _TOLERANCE**2)


def _follows(residuals: np.ndarray, direction: np.ndarray, least_variances: np.ndarray) -> bool:
    """Whether the residuals have a part along the direction that noise, equal or not, cannot explain."""
    squares = _unexplained(residuals, direction) ** 2
    variance = max(np.sum(direction**2 * each) for each in (squares, squares.mean(), least_variances))
    return (direction @ residuals) ** 2 > _Z_SCORE**2 * variance and not _is_one(1 - direction)


def _lacking(arms: ArmSet) -> str:
    if arms.features is None:
        return "arms"
    sides = zip(("rows", "columns"), arms.features, strict=True)
    lacking = [name for name, features in sides if not _is_one(regressed_ones(features)[1])]
    return f"features of the {' and the '.join(lacking or ['rows', 'columns'])}"


def _is_one(values: np.ndarray) -> bool:
    return np.allclose(values, 1, 0, _TOLERANCE)
