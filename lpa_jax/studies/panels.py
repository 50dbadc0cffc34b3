"""From a study's summary to the panels of its figure, which are also the tables that the command prints."""

import pandas

from lpa_jax.plots import Panel
from lpa_jax.studies.description import Study
from lpa_jax.studies.layout import described

_X_LABELS = {
    "samples": "samples n",
    "round": "round t",
    "horizon": "horizon T",
    "dimension": "dimension d",
    "noise": "noise σ",
    "cells": "cells measured",
}
_Y_LABELS = {
    "recovery": "nuclear-norm error",
    "bandit": "cumulative regret",
    "design": "optimal criterion",
    "search": "share of the best 5% found",
}
_MEASURES = {
    "nuclear": "nuclear-norm error",
    "frobenius": "Frobenius error",
    "operator": "operator-norm error",
    "rank": "estimated rank",
}
_MAX_CURVES = 8


def panels_of(study: Study, summary: pandas.DataFrame, title: str, measure: str | None = None) -> list[Panel]:
    """A panel for each combination of the study's further axes, and a curve for each of a method's options.

    If that gives too many curves, or only points, the first option takes the x axis, at the last x.
    """
    settings, axis = list(study.grid)[1:], study.axis
    options = list(dict.fromkeys(name for method in study.methods for name in method.grid))
    heading = []
    if options and (
        summary.x.nunique() == 1 or len(summary[["method", *options]].drop_duplicates()) > _MAX_CURVES
    ):
        heading, axis = described({axis: summary.x.iloc[-1]}), options.pop(0)
        summary = _along(summary[summary.x == summary.x.iloc[-1]], axis)
    points = summary[options].to_dict("records") if options else [{}] * len(summary)
    labels = [
        ", ".join([name, *described({k: v for k, v in point.items() if v is not None})])
        for name, point in zip(summary.method, points, strict=True)
    ]
    summary = summary.assign(method=labels)
    groups = summary.groupby(settings, sort=False) if settings else [((), summary)]
    y_label = _Y_LABELS[study.task]
    if measure is not None and measure in study.measures:
        y_label = _MEASURES.get(measure, measure.replace("_", " "))
    return [
        Panel(
            rows,
            "\n".join(
                filter(
                    None, [title, ", ".join(heading + described(dict(zip(settings, values, strict=True))))]
                )
            ),
            _X_LABELS.get(axis, axis.replace("_", " ")),
            y_label,
            study.scale,
        )
        for values, rows in groups
    ]


def _along(summary: pandas.DataFrame, option: str) -> pandas.DataFrame:
    """Put this option on the x axis. A method that does not vary it becomes a horizontal line."""
    everywhere = list(summary[option].dropna().unique())
    return summary.assign(x=[everywhere if value is None else [value] for value in summary[option]]).explode(
        "x"
    )
