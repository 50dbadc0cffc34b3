"""A table's measurements as counts and sums, so that nothing after it depends on how many there are."""

from typing import NamedTuple

import numpy as np
from jax import Array

from lpa_jax.estimators.samples import Samples
from lpa_jax.tables.measured import below_one, measured
from lpa_jax.tables.scales import Scales, in_scales, line_scales


class Cells(NamedTuple):
    """The sufficient statistics of the standardised responses y, which have mean 0 and variance 1."""

    counts: Array
    """Shape (d1, d2)."""
    sums: Array
    """Shape (d1, d2)."""
    squares: Array
    """The sum of y² over all measurements."""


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
    cells = data.table(1), data.table(y), xp.sum(y**2)
    scales = largest * (lines.level + lines.unit * level), largest * lines.unit * sd * varies
    return (
        Cells(*(xp.asarray(part, dtype) for part in cells)),
        Scales(*(xp.broadcast_to(xp.asarray(part, dtype), data.shape) for part in scales)),
    )
