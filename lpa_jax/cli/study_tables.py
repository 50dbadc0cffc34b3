"""The tables that `lpa run` and `lpa report` print. A mean that lacks seeds says how many it has."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from lpa_jax._words import printable
from lpa_jax.cli.output import number, print_table

if TYPE_CHECKING:
    from lpa_jax.studies.panels import Panel
    from lpa_jax.studies.report import Report

_MAX_COLUMNS, _MAX_ROWS, _MAX_PANELS = 8, 24, 12


def show(report: "Report", measure: str | None = None, levels: Sequence[float] | None = None) -> None:
    from lpa_jax.studies.panels import panels_of, time_panels
    from lpa_jax.studies.summaries import quantile_name, summarise

    study = report.record.study
    levels = study.quantiles if levels is None else levels
    if report.standings is not None and measure is None and not levels:
        return _show_standings(report)
    names, summary = list(map(quantile_name, levels)), summarise(report.record, measure, levels)

    def cell(row: Any) -> str:
        deviation = f" ± {number(row['sd'])}" if row["seeds"] > 1 else ""
        return (
            _mean(row["mean"], row.get("mean_is")) + deviation + _bracketed([number(row[n]) for n in names])
        )

    title = report.title or str(report.folder)
    _print_panels(panels_of(study, summary, title, measure), "mean ± sd" + _bracketed(names), cell)
    times = time_panels(study, summary, title) if measure is None else []
    _print_panels(times, "for one seed of the quickest batch", lambda row: _microseconds(row["mean"]))
    if report.slopes and measure is None:
        rows = [
            (name, f"{fitted:.2f}" + _lacking(seeds, study.seeds), f"{theory:.2f}")
            for name, fitted, theory, seeds in report.slopes
        ]
        print_table(["log-log slope", "fitted", "theory"], rows, 1)
        print()
    _print_lines(report.warnings)


def show_paired(report: "Report", against: str, measure: str | None) -> None:
    from lpa_jax.studies.panels import panels_of
    from lpa_jax.studies.report import write_csv
    from lpa_jax.studies.summaries import paired, with_columns

    record, path = report.record, report.folder / "paired.csv"
    table = paired(record, against, measure)
    write_csv(path, with_columns(table, against=against, measure=measure or record.measures[0]))
    panels = panels_of(record.study, table, report.title or str(report.folder), measure)
    meaning = f"mean difference from {against} on the same instances (95% interval)"
    _print_panels(panels, meaning, lambda row: _with_interval(row, "mean", "low", "high", "mean_is"))
    _print_lines([*report.warnings, f"The differences are in {path}"])


def _show_standings(report: "Report") -> None:
    from lpa_jax.studies.standings import column_of

    assert report.standings is not None
    study, rows = report.record.study, report.standings.to_dict("records")
    compared = report.standings.seeds.max()

    columns = {"method": [row["method"] for row in rows]}
    if any(row["tuned"] for row in rows):
        columns["chosen by tuning"] = [row["tuned"] for row in rows]
    text_columns = len(columns)
    columns[str(study.standings)] = [_with_interval(row, "mean", "low", "high", "mean_is") for row in rows]
    if "difference" in report.standings:
        paired = "difference", "difference_low", "difference_high", "difference_is"
        columns[f"less {study.against}"] = [_with_interval(row, *paired) for row in rows]
    for name in (name for name in study.measures if name != study.standings):
        columns[name] = [
            _mean(row[column_of(name)], row.get(f"{name}_is")) + _lacking(row[f"{name}_seeds"], compared)
            for row in rows
        ]
    if any(row["finished"] < study.seeds for row in rows):
        columns["seeds finished"] = [f"{row['finished']:,}" for row in rows]
    columns["µs a round"] = [_microseconds(1e6 * row["seconds_per_round"]) for row in rows]

    shared = f"the {compared:,} of {study.seeds:,} seeds that all methods finished"
    seeds = shared if compared < study.seeds else f"{compared:,} seeds"
    _print_lines(
        [report.title or str(report.folder), f"At the horizon: mean (95% interval) over {seeds}", ""]
    )
    print_table(list(columns), zip(*columns.values(), strict=True), text_columns)
    _print_lines(["", *report.warnings])


def _mean(value: float, kind: str | None = None) -> str:
    """A number, with a sign before it if it is only a bound."""
    from lpa_jax.studies.summaries import SIGNS

    if math.isnan(value):
        return "-"
    return f"{SIGNS[kind]} {number(value)}" if kind in SIGNS else number(value)


def _microseconds(value: float) -> str:
    """A time gets two digits."""
    return _mean(float(f"{value:.2g}"))


def _with_interval(row: Any, mean: str, low: str, high: str, kind: str) -> str:
    interval = "" if math.isnan(row[low] - row[high]) else f" ({number(row[low])} to {number(row[high])})"
    return _mean(row[mean], row.get(kind)) + interval


def _lacking(seeds: int, of: int) -> str:
    return f" ({seeds:,} seeds)" if seeds < of else ""


def _bracketed(texts: list[str]) -> str:
    return f" [{', '.join(texts)}]" if texts else ""


def _print_lines(lines: Sequence[str]) -> None:
    for line in lines:
        print(printable(line), flush=True)


def _print_panels(panels: list["Panel"], meaning: str, cell: Callable[[Any], str]) -> None:
    for panel in panels[:_MAX_PANELS]:
        unless = ", unless fewer are given" if panel.summary.seeds.min() < panel.seeds else ""
        over = "" if panel.is_time else f" over {panel.seeds:,} seeds{unless}"
        heading = f"{panel.y_label}: {meaning}{over}"
        _print_lines([*filter(None, (panel.title, panel.subtitle)), heading, ""])
        _print_panel(panel, cell)
        _print_lines([""])
    if len(panels) > _MAX_PANELS:
        print(f"… and {len(panels) - _MAX_PANELS} more tables, which are in the folder's CSV files.\n")


def _print_panel(panel: "Panel", cell: Callable[[Any], str]) -> None:
    """Print a column for each method, or else a row for each.

    If neither fits, print only the lowest cells, of those that have the most seeds.
    """
    summary = panel.summary
    names, xs = list(summary.method.unique()), list(summary.x.unique())

    def text(row: Any) -> str:
        return (cell(row) if row["seeds"] else "-") + _lacking(row["seeds"], panel.seeds)

    cells = {(row["x"], row["method"]): text(row) for row in summary.to_dict("records")}
    if len(names) <= _MAX_COLUMNS:
        rows = [[_label(x), *(cells.get((x, name), "") for name in names)] for x in xs]
        print_table([panel.x_label, *names], rows, 0)
    elif len(xs) <= _MAX_COLUMNS and len(names) <= _MAX_ROWS:
        rows = [[name, *(cells.get((x, name), "") for x in xs)] for name in names]
        print_table([panel.x_label, *map(_label, xs)], rows, 1)
    else:
        lowest = summary.sort_values(["seeds", "mean"], ascending=[False, True]).head(_MAX_COLUMNS)
        header = [f"the lowest of {len(summary):,} cells", panel.x_label, panel.y_label]
        rows = [[row["method"], _label(row["x"]), text(row)] for row in lowest.to_dict("records")]
        print_table(header, rows, 1)


def _label(x: Any) -> str:
    return x if isinstance(x, str) else number(x)
