"""Standardising a table for `posterior`, whose priors are in units of the values' spread about their level.

One noise level and one prior cannot serve a column of sizes near 50,000 and columns of scores near 0.5. Such
a line gets a level and a unit of its own. All other lines keep those that they share.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from lpa_jax.tables.measured import Measured

_SD_RATIO = 10.0
"""Scales count as different once the table's standard deviation is this many times that of a line."""
_OVERLAP_SHARE, _SD_RATIO_IF_OVERLAPPING = 0.01, 300.0
"""If more than this share of the other values fall in a line's range, it needs this larger ratio."""
_FALSE_ALARM = 1e-4
"""The accepted chance that a line of an ordinary table is taken to be on another scale."""
_UNIT_RATIO, _LEVEL_DISTANCE = 3.0, 10.0
"""Once scales differ, a line gets its own unit if its standard deviation is this factor from the typical one,
beyond chance. It gets its own level if its median is this many typical standard deviations from the typical
median.
"""
_MIN_CELLS = 3
"""The fewest measured cells from which a line's standard deviation is judged."""


class Scales(NamedTuple):
    """A measurement is `level + unit·y`, and y is alike in all lines. Both have shape (d1, d2)."""

    level: Array
    unit: Array


def line_scales(data: Measured, dtype: np.dtype) -> Scales | None:
    """Each cell's level and unit, or `None` if concrete data show that all lines share one scale.

    Each of two passes rescales either the rows or the columns.

    A line counts as constant if it varies by no more than the rounding of `dtype`.
    """
    xp, scales, rounding = data.xp, None, 4 * float(np.finfo(dtype).eps)
    for _ in range(2):
        standard = data if scales is None else in_scales(data, scales)
        (rows_differ, by_rows), (columns_differ, by_columns) = (
            _varies_far_less(standard, side, rounding) for side in (0, 1)
        )
        differ = rows_differ | columns_differ
        if xp is np and not differ:
            break
        with np.errstate(all="ignore"):
            rows, columns = (_scales_of_lines(standard, side) for side in (0, 1))
        level, unit = (
            xp.where(differ, xp.where(by_rows > by_columns, of_row[:, None], of_column), neutral)
            for of_row, of_column, neutral in zip(rows, columns, (0, 1), strict=True)
        )
        scales = (
            Scales(level, unit)
            if scales is None
            else Scales(scales.level + scales.unit * level, scales.unit * unit)
        )
    return scales


def in_scales(data: Measured, scales: Scales) -> Measured:
    level, unit = (table.ravel()[data.cell] for table in scales)
    return data._replace(values=(data.values - level) / unit)


def _varies_far_less(data: Measured, side: int, rounding: float) -> tuple[Any, Any]:
    """Whether one line, or most lines, vary far less than the whole table.

    Also returns the mean log ratio of the table's standard deviation to those of the lines.
    """
    xp, lines, line = data.xp, data.shape[side], data.line(side)
    n = data.summed(1, line, lines)
    means = data.summed(data.values, line, lines) / xp.maximum(n, 1)
    deviations = data.values - means[line]
    squares = data.summed(deviations**2, line, lines)
    # The mean has a rounding error too.
    varies = squares > n * ((rounding + n * xp.finfo(means.dtype).eps) * means) ** 2
    squares = xp.where(varies, squares, 1)
    variance = xp.maximum(data.moments()[1] ** 2, xp.finfo(squares.dtype).tiny)
    ratio = xp.log(variance * xp.maximum(n - 1, 1) / squares) / 2
    # Values that pile up at one point say less about a variance than Gaussian ones, whose kurtosis is three.
    # So they get fewer degrees of freedom.
    fourth = data.summed((deviations**2 / squares[line]) ** 2, line, lines)
    degrees = varies * xp.minimum(n - 1, 3 / xp.maximum(fourth, 1e-12))
    excess = degrees * (ratio - np.log(_SD_RATIO))
    # A line that stays near zero is in the table's unit if other lines come as near, as failed reactions do.
    least = xp.argmax(excess)
    near = (data.values - means[least]) ** 2 <= 9 * squares[least] / xp.maximum(n[least] - 1, 1)
    others = data.live & (line != least)
    overlaps = xp.sum(near & others) > _OVERLAP_SHARE * xp.sum(others)
    beyond = excess[least] - overlaps * degrees[least] * np.log(_SD_RATIO_IF_OVERLAPPING / _SD_RATIO)
    one = (degrees[least] >= _MIN_CELLS) & (beyond > np.log(lines / _FALSE_ALARM))
    return one | (excess.sum() > -np.log(_FALSE_ALARM)), xp.sum(degrees * ratio) / xp.maximum(
        degrees.sum(), 1
    )


def _scales_of_lines(data: Measured, side: int) -> tuple[Any, Any]:
    """Each line's level and unit. They come from medians, which a large line across it does not move."""
    xp, lines, line = data.xp, data.shape[side], data.line(side)
    counts, sums = (table.T if side else table for table in (data.table(1), data.table(data.values)))
    means, cells = sums / xp.where(counts > 0, counts, xp.nan), xp.sum(counts > 0, axis=1)
    median = _median(xp, means)
    within = data.summed((data.values - (means.T if side else means).ravel()[data.cell]) ** 2, line, lines)
    repeats = counts.sum(axis=1) - cells
    noise = xp.sqrt(within / xp.maximum(repeats, 1))
    distances = xp.abs(means - median[:, None])
    sd = xp.maximum(1.5 * _median(xp, xp.where(distances > 0, distances, xp.nan)), noise)
    sd = xp.where((sd > 0) & (cells >= xp.minimum(_MIN_CELLS, cells.max())), sd, xp.nan)
    sd = xp.where(xp.isnan(sd) & (noise > 0), noise, sd)
    typical_median, typical_sd = _median(xp, median), _median(xp, sd)
    offset = xp.abs(median - typical_median)
    sd = xp.where(xp.isnan(sd), xp.maximum(typical_sd, offset / _LEVEL_DISTANCE * _UNIT_RATIO), sd)

    log_sd_ratio = xp.abs(xp.log(sd / typical_sd))
    apart = log_sd_ratio > np.log(_UNIT_RATIO) + 2 / xp.sqrt(xp.maximum(cells, 1))
    # Where repeats show the same noise as elsewhere, the line has more or less signal in the same unit.
    usual_noise = xp.sqrt(xp.sum(within * ~apart) / xp.sum(repeats * ~apart))
    apart &= ~(xp.abs(xp.log(noise / usual_noise)) < log_sd_ratio / 2)
    level = xp.where(apart | (offset > _LEVEL_DISTANCE * typical_sd), median, typical_median)
    unit = xp.where(apart, sd, typical_sd)
    # A line with no measurement could be on any of the scales.
    whole, known = data.moments(), (cells > 0) & (unit > 0)
    return xp.where(known, level, whole[0]), xp.where(known, unit, whole[1])


def _median(xp: Any, values: Any) -> Any:
    """The lower median over the last axis, which leaves out NaN, and is NaN if nothing is left."""
    middle = xp.maximum(xp.sum(~xp.isnan(values), axis=-1, keepdims=True) - 1, 0) // 2
    return xp.take_along_axis(xp.sort(values, axis=-1), middle, axis=-1)[..., 0]
