"""Means, quantiles and paired differences, each with the number of seeds behind it."""

import collections
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from scipy.special import stdtrit

from lpa_jax._words import nearest
from lpa_jax.studies.layout import columns_beside
from lpa_jax.studies.record import STOPPING_TIME, Record

EXACT, LOWER_BOUND, UPPER_BOUND, UNKNOWN = "exact", "lower bound", "upper bound", "unknown"
"""What a mean of stopping times is, or one of their differences."""
SIGNS = {LOWER_BOUND: "≥", UPPER_BOUND: "≤"}
TIME = "seconds_per_round"
"""The further column in the summary of a study that is `timed`."""
_BOUND_COLUMNS = {"cut_off": int, "mean_is": object}


class Series(NamedTuple):
    """One curve, or one difference of two. The arrays are by seed and x."""

    name: str
    point: dict[str, Any]
    values: np.ndarray
    too_low: np.ndarray
    """Where a value falls short of the true one, since a run was cut off."""
    too_high: np.ndarray
    reach: int
    """How many of the xs it has."""

    def less(self, other: "Series") -> "Series":
        values, point = self.values - other.values, other.point | self.point
        too_low, too_high = self.too_low | other.too_high, self.too_high | other.too_low
        return Series(self.name, point, values, too_low, too_high, min(self.reach, other.reach))


def series_of(record: Record, measure: str | None) -> list[Series]:
    values, cut_off = record.measure(measure), record.cut_off(measure)
    never = np.zeros((len(record.seed), len(record.xs)), bool)
    return [
        Series(curve.method.name, curve.point, values[:, i], cut_off[:, i], never, record.reaches[i])
        for i, curve in enumerate(record.curves)
    ]


def summarise(
    record: Record, measure: str | None = None, quantiles: Sequence[float] = ()
) -> pandas.DataFrame:
    """`method,x,mean,sd,seeds`, a column for each further axis, one for each quantile, and any `TIME`."""
    if not all(0 <= level <= 1 for level in quantiles):
        raise ValueError(f"quantiles must be numbers from 0 to 1, not {quantiles}.")
    table = tabulated(record, measure, series_of(record, measure), list(quantiles))
    if record.study.timed:
        curves = zip(record.seconds_per_round, record.reaches, strict=True)
        table[TIME] = np.concatenate([seconds[:reach] for seconds, reach in curves])
    return table


def paired(record: Record, against: str, measure: str | None = None) -> pandas.DataFrame:
    """As `summarise`, for each method less `against`, with a 95% t interval from `low` to `high`."""
    names = [method.name for method in record.study.methods]
    if against not in names:
        raise ValueError(f"against names no method of this run; the nearest is {nearest(against, names)!r}.")
    if len(names) == 1:
        raise ValueError("against needs a second method to compare, and this run has one.")
    table = tabulated(record, measure, _differences(series_of(record, measure), against))
    if table.empty:
        raise ValueError(
            f"{against} shares no cell of its grid with another method, so nothing can be paired."
        )
    return with_interval(table)


def _differences(series: list[Series], against: str) -> Iterator[Series]:
    """Each curve less each of `against` that has its values on the axes which the two share."""
    baselines = [each for each in series if each.name == against]
    by_axes: dict[tuple[str, ...], dict[Any, list[Series]]] = {}
    for own in (each for each in series if each.name != against):
        shared = tuple(axis for axis in own.point if axis in baselines[0].point)
        if shared not in by_axes:
            by_axes[shared] = collections.defaultdict(list)
            for base in baselines:
                by_axes[shared][tuple(base.point[axis] for axis in shared)].append(base)
        yield from map(own.less, by_axes[shared][tuple(own.point[axis] for axis in shared)])


def with_columns(table: pandas.DataFrame, **columns: Any) -> pandas.DataFrame:
    """`assign`, except that an axis of the same name keeps its values under another."""
    return table.set_axis(columns_beside(columns, table), axis=1).assign(**columns)


def with_interval(table: pandas.DataFrame) -> pandas.DataFrame:
    """Add the 95% t interval of each mean, as the columns `low` and `high`. That of a bound is open."""
    half = stdtrit(table.seeds - 1, 0.975) * table.sd / np.sqrt(table.seeds)
    low, high = table["mean"] - half, table["mean"] + half
    if "mean_is" in table:
        low, high = (
            low.mask(table.mean_is == UPPER_BOUND, -np.inf),
            high.mask(table.mean_is == LOWER_BOUND, np.inf),
        )
    return with_columns(table, low=low, high=high)


def errors_of(table: pandas.DataFrame, error: str) -> pandas.Series:
    """Each row's standard error, or its standard deviation."""
    if error not in ("se", "sd"):
        raise ValueError(f'error must be "se" or "sd", not {error!r}.')
    return table.sd / np.sqrt(table.seeds) if error == "se" else table.sd


def quantile_name(level: float) -> str:
    return f"q{100 * level:g}"


def tabulated(
    record: Record, measure: str | None, series: Iterable[Series], quantiles: Sequence[float] = ()
) -> pandas.DataFrame:
    """A row for each series, at each x that it has."""
    rows, has_bounds = [], measure == STOPPING_TIME
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Too few seeds should give NaN, without a warning.
        for each in series:
            for i, x in enumerate(record.xs[: each.reach]):
                has = ~np.isnan(each.values[:, i])
                good = each.values[has, i]
                levels = (
                    np.quantile(good, quantiles) if len(good) and quantiles else [np.nan] * len(quantiles)
                )
                bound = _bound(each.too_low[has, i], each.too_high[has, i]) if has_bounds else ()
                moments = (np.nan, np.nan) if UNKNOWN in bound else (good.mean(), good.std(ddof=1))
                rows.append(
                    (each.name, x, *moments, len(good), *map(each.point.get, record.axes), *levels, *bound)
                )
    names = list(map(quantile_name, quantiles))
    kinds = dict.fromkeys(["mean", "sd", *names], float) | {"seeds": int}
    bounds = _BOUND_COLUMNS if has_bounds else {}
    # The tables of all measures are stacked in one file, so they must name the axes alike.
    taken = [*names, *_BOUND_COLUMNS] if STOPPING_TIME in record.measures else names
    axes = columns_beside([*taken, TIME] if record.study.timed else taken, record.axes)
    # With the dtype object, a blank does not turn whole numbers into floats.
    columns = ["method", "x", "mean", "sd", "seeds", *axes, *names, *bounds]
    table = pandas.DataFrame(rows, columns=columns, dtype=object).astype(kinds | bounds)
    everywhere = [name for name in ("x", *axes) if table[name].notna().all()]
    return table.assign(**{name: _typed(table[name]) for name in everywhere})


def _bound(too_low: np.ndarray, too_high: np.ndarray) -> tuple[int, str]:
    """How many seeds were cut off, and what their mean then is."""
    kinds = {(False, False): EXACT, (True, False): LOWER_BOUND, (False, True): UPPER_BOUND}
    kind = kinds.get((bool(too_low.any()), bool(too_high.any())), UNKNOWN)
    return int(np.sum(too_low | too_high)), kind


def _typed(column: pandas.Series) -> pandas.Series:
    """A column of whole numbers or of floats, in their dtype. Any other stays as it is."""
    return column.infer_objects() if set(map(type, column)) in ({int}, {float}) else column
