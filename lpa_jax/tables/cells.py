"""A table's measurements as counts and sums, so that nothing after it depends on how many there are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax.estimators.samples import Samples


class Cells(NamedTuple):
    """The responses are `level + unit·y`, and y has mean 0 and variance 1."""

    counts: Array
    """Shape (d1, d2)."""
    sums: Array
    """Of y, shape (d1, d2)."""
    level: Array
    unit: Array
    squares: Array
    """The sum of y² over all measurements."""


def cells_of(samples: Samples) -> Cells:
    """Concrete samples are summed on the host in float64, which compiles nothing for any number of them."""
    (k, *shape), dtype = samples.arms.shape, samples.arms.dtype
    on_host = check.concrete(samples.index, samples.response, samples.size)
    xp: Any = np if on_host else jnp
    index, response = xp.asarray(samples.index), xp.asarray(samples.response, float if on_host else dtype)
    live = xp.arange(len(index)) < (len(index) if samples.size is None else xp.asarray(samples.size))
    peak = xp.abs(response * live).max()  # taken out, so that no square overflows
    peak = xp.where(peak == 0, 1, peak)
    level = (live * (response / peak)).sum() / live.sum()
    deviations = live * (response / peak - level)
    spread = xp.sqrt((deviations**2).sum() / live.sum())
    unit = xp.where(spread > 4 * np.finfo(dtype).eps, spread, 1)
    counts, sums = (
        np.bincount(index, weights, k) if on_host else jax.ops.segment_sum(weights, index, k)
        for weights in (live.astype(dtype), deviations / unit)
    )
    parts = (
        counts.reshape(shape),
        sums.reshape(shape),
        level * peak,
        unit * peak,
        ((deviations / unit) ** 2).sum(),
    )
    return Cells(*(xp.asarray(part, dtype) for part in parts))
