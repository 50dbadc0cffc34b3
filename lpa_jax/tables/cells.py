"""A table's measurements as counts and sums, so that nothing after it depends on how many there are."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax._jax import compiled
from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.samples import Samples
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.noise import arm_noise, no_quieter_than_seen
from lpa_jax.tables.measured import Measured, below_one, measured
from lpa_jax.tables.scales import Scales, in_scales, line_scales

_LEAST_VARIANCE = 1e-3
"""Repeats may agree exactly, as failed reactions do. No cell is taken for quieter than this."""


class Cells(NamedTuple):
    """The sufficient statistics of the standardised responses y, which have mean 0 and variance 1."""

    weights: Array
    """How many measurements of the pooled noise each cell's mean is worth, shape (d1, d2)."""
    sums: Array
    """Each cell's mean times its weight, shape (d1, d2)."""
    squares: Array
    """The weighted sum of the squares of the cells' means."""
    scatter: Array | float = 0.0
    """The sum of squares of the measurements around their cells' means."""
    repeats: Array | float = 0.0
    """The degrees of freedom of `scatter`."""
    measured: Array | float = 1.0
    """How many cells have a measurement."""
    mean_weight: Array | float = 1.0
    """The mean of those cells' weights."""
    counts: Array | None = None
    """How many measurements each cell has, shape (d1, d2)."""
    variances: Array | None = None
    """Each cell's noise variance over the pooled one, shape (d1, d2)."""


def cells_of(samples: Samples) -> tuple[Cells, Scales]:
    """The statistics of the standardised responses, and the scales that undo the standardisation.

    If all responses are equal, the unit is zero.
    """
    (data, largest), dtype = below_one(measured(samples)), samples.arms.dtype
    xp, varies = data.xp, ~(data.moments()[1] <= 4 * np.finfo(dtype).eps)
    if (lines := line_scales(data, dtype)) is None:
        lines = Scales(xp.zeros(()), xp.ones(()))
    else:
        data = in_scales(data, lines)
    level, sd = data.moments()
    y = xp.where(data.live & varies, data.values - level, 0) / xp.where(varies, sd, 1)
    cells = _statistics(samples.arms, data._replace(values=y))
    scales = largest * (lines.level + lines.unit * level), largest * lines.unit * sd * varies
    return (
        Cells(*(xp.asarray(part, dtype) for part in cells)),
        Scales(*(xp.broadcast_to(xp.asarray(part, dtype), data.shape) for part in scales)),
    )


def _statistics(arms: ArmSet, data: Measured) -> Cells:
    xp, counts = data.xp, data.table(1)
    means, repeats = data.table(data.values) / xp.maximum(counts, 1), xp.maximum(counts - 1, 0)
    scatter = data.table((data.values - means.ravel()[data.cell]) ** 2)
    variances = xp.ones_like(scatter)
    if xp is not np or repeats.any():
        variances = xp.asarray(_relative_variances(arms, means, scatter, repeats))
    weights = counts / variances
    sums, cells = weights * means, xp.sum(counts > 0)
    return Cells(
        weights,
        sums,
        xp.sum(sums * means),
        scatter.sum(),
        repeats.sum(),
        cells,
        weights.sum() / cells,
        counts,
        variances,
    )


@compiled(fast_compile=True)
def _relative_variances(arms: ArmSet, means: Array, scatter: Array, repeats: Array) -> Array:
    """Each cell's noise variance over the pooled one, widened for the error of its estimate."""
    seen = scatter.ravel(), repeats.ravel()
    noise = no_quieter_than_seen(arm_noise(arms, means.ravel(), *seen), *seen)
    relative = noise.variances * noise.widening / nonzero(scatter.sum() / nonzero(repeats.sum()))
    return jnp.where(scatter.sum() > 0, jnp.maximum(relative, _LEAST_VARIANCE), 1).reshape(means.shape)
