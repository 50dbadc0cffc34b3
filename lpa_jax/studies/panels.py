"""From a study's summary to the panels of its figure, which are also the tables that the command prints."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas

from lpa_jax.studies.description import Description
from lpa_jax.studies.layout import axes_in, described
from lpa_jax.studies.summaries import TIME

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


@dataclasses.dataclass(frozen=True)
class Panel:
    """The curves in one pair of axes."""

    summary: pandas.DataFrame
    title: str
    """That of the study."""
    setting: dict[str, object]
    """Its place on the axes that neither x nor the curves show."""
    x_label: str
    y_label: str
    scale: str
    seeds: int
    """How many a mean has if it lacks none."""
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    is_time: bool = False
    """Whether it has the times of a round, in µs, in place of means."""

    @property
    def subtitle(self) -> str:
        return ", ".join(described(self.setting))


@dataclasses.dataclass(frozen=True)
class Ranking:
    """A row for each method, with a mark for each of its settings."""

    marks: pandas.DataFrame
    """The standings in their order, with the further columns `row` and `setting`."""
    title: str
    label: str
    seeds: int


def axis_label(axis: str) -> str:
    return _X_LABELS.get(axis, axis.replace("_", " "))


def panels_of(
    study: Description, summary: pandas.DataFrame, title: str, measure: str | None = None
) -> list[Panel]:
    """A panel for each combination of the study's further axes, and a curve for each of a method's options.

    If that gives too many curves, or only points, the first option takes the x axis, at the last x that all
    methods have.
    """
    settings, options = axes_in(summary, study)
    heading, axis = {}, study.axis
    if options and (
        summary.x.nunique() == 1 or len(summary[["method", *options]].drop_duplicates()) > _MAX_CURVES
    ):
        last = summary.groupby("method").x.last().min()
        heading, axis = {axis: last}, options.pop(0)
        summary = _along(summary[summary.x == last], axis)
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
    places = [(heading | dict(zip(settings, values, strict=True)), rows) for values, rows in groups]
    return [
        Panel(rows, title, at, axis_label(axis), y_label, study.scale, study.seeds) for at, rows in places
    ]


def time_panels(study: Description, summary: pandas.DataFrame, title: str) -> list[Panel]:
    """If the study is `timed`, a panel with the times of a round for each one of `panels_of`."""
    if not study.timed:
        return []
    # A time is that of the quickest batch, so it has no spread, lacks no seeds and is no bound.
    times = summary.assign(mean=1e6 * summary[TIME], sd=np.nan, seeds=study.seeds)
    panels = panels_of(study, times.drop(columns="mean_is", errors="ignore"), title)
    return [dataclasses.replace(panel, y_label="µs of a round", is_time=True) for panel in panels]


def _along(summary: pandas.DataFrame, option: str) -> pandas.DataFrame:
    """Put this option on the x axis. A method that does not vary it becomes a horizontal line."""
    everywhere = list(summary[option].dropna().unique())
    return summary.assign(x=[everywhere if value is None else [value] for value in summary[option]]).explode(
        "x"
    )
