"""Draw one panel. A mean that lacks seeds is marked with those that it has, as "38/40"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter

from lpa_jax.plots import COLOURS, escaped
from lpa_jax.studies.panels import Panel, Ranking
from lpa_jax.studies.summaries import SIGNS, errors_of

FEW_CURVES = 12
"""More curves than this need a larger panel and fainter bands."""
_COLOURS = [*COLOURS, "#882255", "#999933", "#888888", "#6A3DB8"]
"""Their number is coprime to those of the markers and dashes, so curves of one colour differ in both."""
_MARKERS = "os^Dv<>P"
_DASHES = ["-", (0, (4, 3)), (0, (1, 2)), (0, (6, 2, 1, 2))]
_MOST_TICKS, _MOST_NOTES = 8, 10


def draw_curves(axes: Axes, panel: Panel, styles: Mapping[str, int], error: str) -> dict[str, Any]:
    """Each method's mean with its band, in the style of that number. Gives the lines by their labels.

    Each is thinner than the last, with other dashes and smaller marks, so that none is hidden.
    """
    xs, lines = list(panel.summary.x.unique()), {}
    is_named = any(isinstance(x, str) for x in xs)
    is_log = panel.scale == "log" and (panel.summary["mean"] > 0).any() and not is_named and min(xs) > 0
    is_signed = (panel.summary["mean"] < 0).any()
    places = panel.summary.x.map({x: i for i, x in enumerate(xs)}) if is_named else panel.summary.x
    summary = panel.summary.assign(x=places.astype(float), error=errors_of(panel.summary, error))

    shade, shrinking = (0.18, 4) if len(styles) <= FEW_CURVES else (0.08, 2.5)
    for method, rows in summary.groupby("method", sort=False):
        own, number = rows.sort_values("x"), styles[method]
        x, mean, half = (own[name].to_numpy(float) for name in ("x", "mean", "error"))
        colour, later, step = (
            _COLOURS[number % len(_COLOURS)],
            number / max(1, len(styles) - 1),
            max(1, len(x) // 10),
        )
        label = escaped(panel.labels.get(method, method))
        (lines[label],) = axes.plot(
            x,
            mean,
            color=colour,
            linestyle=_DASHES[number % len(_DASHES)],
            linewidth=2 - later,
            marker=_MARKERS[number % len(_MARKERS)],
            markersize=7.5 - shrinking * later,
            markerfacecolor="none",
            markevery=(number % step, step),
            label=label,
        )
        floor = mean / 4 if is_log else -np.inf if is_signed else 0
        axes.fill_between(
            x, np.maximum(mean - half, floor), mean + half, color=colour, alpha=shade, linewidth=0
        )
        _note_seeds(axes, own, panel.seeds, colour, number)

    band = f"\n(mean ± 1 {'s.e.' if error == 'se' else 's.d.'})" if summary.sd.notna().any() else ""
    axes.set(xlabel=escaped(panel.x_label), ylabel=escaped(panel.y_label) + band)
    if is_log:
        axes.set(xscale="log", yscale="log")
        _plain_log_ticks(axes.yaxis)
    elif not is_signed:
        axes.set_ylim(bottom=0)
    if is_named:
        axes.set_xticks(range(len(xs)), [escaped(str(x)) for x in xs])
    elif len(xs) <= _MOST_TICKS and (is_log or np.diff(sorted(xs)).min(initial=np.ptp(xs)) >= np.ptp(xs) / 8):
        axes.set_xticks(xs, [f"{x:,g}" if x < 1e6 else f"{x:,.0f}" for x in xs])
        axes.xaxis.set_minor_formatter(NullFormatter())
    _plain_frame(axes)
    return lines


def _note_seeds(axes: Axes, own: pandas.DataFrame, planned: int, colour: str, number: int) -> None:
    """On a long curve, a note that repeats is given only where it begins and ends."""
    notes = [_note(row, row["seeds"], planned) for row in own.to_dict("records")]
    for i, (x, mean, note) in enumerate(zip(own.x, own["mean"], notes, strict=True)):
        is_repeated = 0 < i < len(notes) - 1 and notes[i - 1] == note == notes[i + 1]
        if not note or (is_repeated and len(notes) > _MOST_NOTES):
            continue
        style: Any = {"textcoords": "offset points", "ha": "center", "color": colour, "fontsize": "small"}
        style["bbox"] = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
        if np.isnan(mean):  # With no mean to stand beside, the note goes to the foot of the panel.
            axes.update_datalim([(x, 0)], updatey=False)
            axes.annotate(note, (x, 0), (0, 3 + 10 * number), ("data", "axes fraction"), **style)
        else:
            axes.annotate(note, (x, mean), (0, -15 if number % 2 else 8), **style)


def _note(row: Mapping[str, Any], seeds: int, planned: int) -> str:
    count = f"{seeds:,}/{planned:,}" if seeds < planned else ""
    return f"{SIGNS.get(row.get('mean_is', ''), '')} {count}".strip()


def draw_ranking(axes: Axes, ranking: Ranking) -> dict[str, Any]:
    """Each mean with its interval. Gives the marks by their labels, if there are several kinds."""
    names, settings, lines = list(ranking.marks.row.unique()), ranking.marks.groupby("setting"), {}
    for number, (setting, marks) in enumerate(settings):
        y = np.array([names.index(name) for name in marks.row]) + 0.24 * (number - (len(settings) - 1) / 2)
        colour = COLOURS[number]
        axes.hlines(y, marks.low, marks.high.where(np.isfinite(marks.high), marks["mean"]), color=colour)
        (lines[setting],) = axes.plot(marks["mean"], y, _MARKERS[number], color=colour, markersize=4)
        for height, row in zip(y, marks.to_dict("records"), strict=True):
            notes = (
                [f"finished {row['finished']:,}/{ranking.seeds:,}"] if row["finished"] < ranking.seeds else []
            )
            notes += [f"lower bound: {row['cut_off']:,} cut off"] if row.get("cut_off") else []
            if notes:
                style: Any = {"textcoords": "offset points", "va": "center", "fontsize": "x-small"}
                axes.annotate(
                    ", ".join(notes), (1, height), (4, 0), ("axes fraction", "data"), color=colour, **style
                )
    axes.set_yticks(range(len(names)), [escaped(name) for name in names], fontsize="small")
    axes.set(xlabel=ranking.label, ylim=(len(names) - 0.5, -0.5))
    if 0 < 10 * ranking.marks["mean"].min() < ranking.marks["mean"].max():
        axes.set_xscale("log")
        _plain_log_ticks(axes.xaxis)
    _plain_frame(axes)
    return lines if len(lines) > 1 else {}


def _plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, and a short one between its powers of ten too."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(NullFormatter())


def _plain_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
