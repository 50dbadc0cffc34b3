"""How far repeated clicks or counts of one cell scatter beyond what their family allows.

Each measurement has a rate of its own around its cell's, as in the beta-binomial and the negative binomial.
With n trials its variance is the family's times `1 + α·(n − 1)` for clicks, and `1 + α·n·rate` for counts.
"""

from typing import Any

import numpy as np

from lpa_jax.families import Family
from lpa_jax.tables.measured import Measured

_LARGEST_FOR_COUNTS = 100.0
"""If each cell has all its events in one measurement, the estimate of α has no other bound."""
_STEPS = 8
"""How often the cells are weighted anew, by the last estimate of α."""


def overdispersion(data: Measured, family: Family, trials: Any) -> tuple[Any, Any]:
    """α by the method of moments, and the inverse of its standard error, which is zero without repeats.

    Each value of `data` is the mean of its `trials`.
    """
    xp, counts = data.xp, data.table(1)
    if xp is np and counts.max() < 2:
        return 0.0, 0.0
    exposure, events = data.table(trials), data.table(xp.rint(data.values * trials))
    exposure = xp.where(exposure > 0, exposure, 1)
    rate, concentration = events / exposure, data.table(trials**2) / exposure**2
    variance = family.sample_variance(rate, exposure)
    repeats = xp.where(variance > 0, counts - 1, 0)
    scatter = data.table(trials * (data.values - rate.ravel()[data.cell]) ** 2)
    # Pearson's statistic exceeds its degrees of freedom by about α times the loading.
    excess = scatter / xp.where(variance > 0, variance, 1) - repeats
    if family.has_exposure:
        loading = (events - 1) * (1 - concentration)
    else:
        loading = exposure * (1 - concentration) - repeats
    loading, repeats = xp.where(repeats > 0, xp.maximum(loading, 0), 0), xp.maximum(repeats, 1)

    alpha, largest = 0.0, _LARGEST_FOR_COUNTS if family.has_exposure else 1.0
    for _ in range(_STEPS):
        # The cell's own rate takes up a part of the scatter.
        slope = loading / (1 + alpha * concentration) if family.has_exposure else loading
        weights = slope / (2 * repeats * (1 + alpha * slope / repeats) ** 2)
        information = xp.sum(weights * slope)
        alpha = xp.clip(xp.sum(weights * excess) / xp.where(information > 0, information, 1), 0, largest)
    return alpha, xp.sqrt(information)
