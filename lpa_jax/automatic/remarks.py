"""What a user should know of the data behind an estimate."""

import numpy as np

from lpa_jax.estimators.samples import Samples
from lpa_jax.families import GAUSSIAN
from lpa_jax.tables.scales import relative_units

SCALED = (
    "Some rows or columns are on very different scales, so each of those was taken in a unit of its own. The "
    "noise is that of the smallest."
)


def remarks_on(
    means: np.ndarray, samples: Samples, trials: np.ndarray | None, rank: int | None
) -> tuple[str, ...]:
    """Notes for the user on an estimate with these `means` for the arms.

    `rank` is `None` for a posterior, which has a free parameter for each cell.
    """
    if not np.ptp(np.asarray(samples.response)):
        return ("Nothing varies: all the measured values are equal.",)
    if samples.family is GAUSSIAN:
        return (SCALED,) * (rank is None and relative_units(samples) is not None)
    pooled = ("The rates differ by no more than chance, so every arm has the pooled rate.",)
    return pooled * (not np.ptp(means)) + _dispersion(means, samples, trials, rank)


def _dispersion(
    rates: np.ndarray, samples: Samples, trials: np.ndarray | None, rank: int | None
) -> tuple[str, ...]:
    """A warning if the values scatter around each arm's rate well beyond what their family allows."""
    means, (_, d1, d2) = rates[np.asarray(samples.index)], samples.arms.shape
    trials, cells = np.ones(len(means)) if trials is None else trials, len(np.unique(samples.index))
    variances = np.asarray(samples.family.slope(samples.family.link(means))) / trials
    free = len(trials) - (cells if rank is None else min(rank * (d1 + d2 - rank), cells))
    pearson = np.nansum((np.asarray(samples.response) - means) ** 2 / (variances + 0.1 / trials**2))
    if free < 5 or pearson / free < 1.5 + 4 / free**0.5:
        return ()
    return (
        f"The values vary {pearson / free:.1f} times as much as the {samples.family} family allows, so the "
        "intervals are too narrow.",
    )
