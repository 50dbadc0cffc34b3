"""Means, quantiles and paired differences over the seeds that did not fail."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas
from scipy.special import stdtrit

from lpa_jax._words import nearest
from lpa_jax.studies.results import Results

_Series = tuple[str, dict[str, Any], np.ndarray]
"""A method's name, its coordinates, and its values by seed and x."""


def summarise(
    results: Results, measure: str | None = None, quantiles: Sequence[float] = ()
) -> pandas.DataFrame:
    """`method,x,mean,sd,seeds`, a column for each further axis, and one for each quantile."""
    values = results.measure(measure)
    return _table(
        results, [(c.method.name, c.point, values[:, i]) for i, c in enumerate(results.curves)], quantiles
    )


def paired(results: Results, against: str, measure: str | None = None) -> pandas.DataFrame:
    """As `summarise`, for each method less `against`, with a 95% t interval from `low` to `high`."""
    names, values = [method.name for method in results.study.methods], results.measure(measure)
    if against not in names:
        raise ValueError(
            f"--against names no method of this run; the nearest is {nearest(against, names)!r}."
        )
    if len(names) == 1:
        raise ValueError("--against needs a second method to compare, and this run has one.")
    baselines = [(j, base.point) for j, base in enumerate(results.curves) if base.method.name == against]
    points = [
        (i, curve.method.name, curve.point)
        for i, curve in enumerate(results.curves)
        if curve.method.name != against
    ]
    differences = [
        (name, base | point, values[:, i] - values[:, j])
        for i, name, point in points
        for j, base in baselines
        if all(base[axis] == point[axis] for axis in base.keys() & point.keys())
    ]
    if not differences:
        raise ValueError(
            f"{against} shares no cell of its grid with another method, so nothing can be paired."
        )
    return with_interval(_table(results, differences, ()))


def with_interval(table: pandas.DataFrame) -> pandas.DataFrame:
    """Add the 95% t interval of each mean, as the columns `low` and `high`."""
    half = stdtrit(table.seeds - 1, 0.975) * table.sd / np.sqrt(table.seeds)
    return table.assign(low=table["mean"] - half, high=table["mean"] + half)


def quantile_name(level: float) -> str:
    return f"q{100 * level:g}"


def _table(results: Results, series: Iterable[_Series], quantiles: Sequence[float]) -> pandas.DataFrame:
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Too few seeds should give NaN, without a warning.
        for name, point, values in series:
            for x, column in zip(results.xs, values.T, strict=True):
                good = column[~np.isnan(column)]
                levels = (
                    np.quantile(good, quantiles) if len(good) and quantiles else [np.nan] * len(quantiles)
                )
                rows.append(
                    (
                        name,
                        x,
                        good.mean(),
                        good.std(ddof=1),
                        len(good),
                        *map(point.get, results.axes),
                        *levels,
                    )
                )
    columns = ["method", "x", "mean", "sd", "seeds", *results.axes, *map(quantile_name, quantiles)]
    # With the dtype object, a blank does not turn whole numbers into floats.
    table = pandas.DataFrame(rows, columns=columns, dtype=object)
    return table.astype(
        {name: float for name in columns if name not in ("method", "x", *results.axes)} | {"seeds": int}
    )
