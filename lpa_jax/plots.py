"""Figures, in the Okabe-Ito colours. No display and no pyplot state is used."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from lpa_jax._files import atomic

_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = "os^Dv<>P"
_DASHES = ["-", (0, (4, 3)), (0, (1, 2)), (0, (6, 2, 1, 2))]
_MAX_LEGEND, _MAX_LEGEND_INSIDE = 16, 7
"""The most curves that a legend names, and the most for which there is room among the curves."""


@dataclasses.dataclass(frozen=True)
class Panel:
    """The curves in one pair of axes."""

    summary: pandas.DataFrame
    title: str
    x_label: str
    y_label: str
    scale: str
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Ranking:
    """A row for each method, with a mark for each of its settings."""

    marks: pandas.DataFrame
    """`row`, `setting`, `mean`, `low` and `high`, with the rows in order."""
    title: str
    label: str


def curves(panels: Sequence[Panel | Ranking]) -> Figure:
    """Each method's mean, with a band of one standard deviation over the seeds, or else a ranking."""
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    counts = [panel.summary.method.nunique() for panel in panels if isinstance(panel, Panel)]
    width = 8.8 if any(_MAX_LEGEND_INSIDE < count <= _MAX_LEGEND for count in counts) else 6.2
    figure = Figure(figsize=(width * columns, 4.2 * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        if isinstance(panel, Panel):
            _draw(axes, panel)
        else:
            _draw_ranking(axes, panel)
    return figure


def _draw_ranking(axes: Axes, ranking: Ranking) -> None:
    names, settings = list(ranking.marks.row.unique()), ranking.marks.groupby("setting")
    for number, (setting, marks) in enumerate(settings):
        y = np.array([names.index(name) for name in marks.row]) + 0.24 * (number - (len(settings) - 1) / 2)
        axes.hlines(y, marks.low, marks.high, color=_COLOURS[number])
        axes.plot(marks["mean"], y, _MARKERS[number], color=_COLOURS[number], markersize=4, label=setting)
    axes.set_yticks(range(len(names)), [_escaped(name) for name in names], fontsize="small")
    axes.set(title=_escaped(ranking.title), xlabel=ranking.label, ylim=(len(names) - 0.5, -0.5))
    if 0 < 10 * ranking.marks["mean"].min() < ranking.marks["mean"].max():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if len(settings) > 1:
        axes.legend(frameon=False, fontsize="small", loc="upper right")


def _escaped(text: str) -> str:
    return text.replace("$", r"\$")


def _draw(axes: Axes, panel: Panel) -> None:
    """Draw the curves.

    Each is thinner than the last, with other dashes and smaller marks, so that none is hidden.
    """
    xs, groups = list(panel.summary.x.unique()), panel.summary.groupby("method", sort=False)
    named = any(isinstance(x, str) for x in xs)
    for number, (method, own) in enumerate(groups):
        x = np.array([xs.index(value) for value in own.x] if named else own.x, float)
        order, later = np.argsort(x), number / max(1, len(groups) - 1)
        x, mean, sd = x[order], own["mean"].to_numpy(float)[order], own.sd.to_numpy(float)[order]
        colour, step = _COLOURS[number % len(_COLOURS)], max(1, len(x) // 10)
        axes.plot(
            x,
            mean,
            color=colour,
            linestyle=_DASHES[number % len(_DASHES)],
            linewidth=2.2 - later,
            marker=_MARKERS[number % len(_MARKERS)],
            markersize=9 - 5.5 * later,
            markerfacecolor="none",
            markevery=(number % step, step),
            label=_escaped(panel.labels.get(method, method)),
        )
        floor = mean / 4 if panel.scale == "log" else 0
        axes.fill_between(x, np.maximum(mean - sd, floor), mean + sd, color=colour, alpha=0.12, linewidth=0)
    banded = " (mean ± 1 sd)" if panel.summary.sd.notna().any() else ""
    axes.set(title=_escaped(panel.title), xlabel=panel.x_label, ylabel=panel.y_label + banded)
    if named:
        axes.set_xticks(range(len(xs)), [_escaped(str(x)) for x in xs])
    if panel.scale == "log" and (panel.summary["mean"] > 0).any() and not named and min(xs) > 0:
        axes.set(xscale="log", yscale="log")
        if len(xs) <= 8:
            axes.set_xticks(xs, [f"{x:,g}" if x < 1e6 else f"{x:,.0f}" for x in xs])
            axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if len(groups) <= _MAX_LEGEND:
        place: Any = (
            {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(groups) > _MAX_LEGEND_INSIDE else {}
        )
        axes.legend(frameon=False, fontsize="small", handlelength=3.5, **place)


class Labels(NamedTuple):
    names: Sequence[Sequence[str]]
    """The labels of the rows, and those of the columns."""
    titles: Sequence[str]
    value_title: str


def _heat_map(figure: Figure, axes: Axes, matrix: np.ndarray, labels: Labels, most_ticks: int) -> None:
    image = axes.imshow(matrix, aspect="auto", cmap="cividis", interpolation="nearest")
    if not np.isnan(matrix).all():
        figure.colorbar(image, ax=axes, label=f"estimated {_escaped(labels.value_title)}")
    for axis, names, turn in ((axes.yaxis, labels.names[0], 0), (axes.xaxis, labels.names[1], 90)):
        shown = range(0, len(names), -(-len(names) // (most_ticks if turn else most_ticks * 2 // 3)))
        texts = [
            _escaped(names[i] if len(names[i]) <= 44 else f"{names[i][:21]}…{names[i][-22:]}") for i in shown
        ]
        axis.set_ticks(shown, texts, rotation=turn, fontsize="x-small" if len(shown) > 15 else "small")
    axes.set(xlabel=_escaped(labels.titles[1]), ylabel=_escaped(labels.titles[0]))


def screen(matrix: np.ndarray, labels: Labels, measured: np.ndarray, proposed: np.ndarray) -> Figure:
    """A table's estimate, with the cells that are measured and those that are proposed."""
    rows, columns = matrix.shape
    figure = Figure(
        figsize=(np.clip(4 + 0.14 * columns, 7, 18), np.clip(4.5 + 0.14 * rows, 5, 14)), layout="constrained"
    )
    axes = figure.add_subplot()
    _heat_map(figure, axes, matrix, labels, 100)
    size = float(np.clip(700 / max(rows * 1.3, columns), 3, 10))
    marks = [
        (measured, "measured", "o", 0.6 * size, "white", "black"),
        (proposed, "proposed", "s", size, _COLOURS[1], "white"),
    ]
    for cells, name, marker, width, face, edge in marks:
        i, j = np.divmod(cells, columns)
        axes.plot(
            j,
            i,
            marker,
            markersize=width,
            mfc=face,
            mec=edge,
            mew=0.6,
            label=f"{name} ({len(cells):,})",
            rasterized=True,
        )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def diagnostics(
    shown: np.ndarray, labels: Labels, matrix: np.ndarray, rank: int, fitted: np.ndarray, response: np.ndarray
) -> Figure:
    """A heat map of the matrix or its rates, the matrix's spectrum, and the residuals."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    panels: Any = figure.subfigures(1, 2, width_ratios=(2.4, 1))
    heat, (spectrum, residuals) = panels[0].subplots(), panels[1].subplots(2)
    _heat_map(figure, heat, np.abs(shown) if np.iscomplexobj(shown) else shown, labels, 48)
    heat.set(title="Magnitude of the estimate" if np.iscomplexobj(matrix) else "Estimate")
    values = np.linalg.svd(matrix, compute_uv=False)[: max(rank + 2, 6)]
    spectrum.bar(np.arange(1, len(values) + 1), values, color=_COLOURS[0])
    spectrum.set(title=f"Spectrum: rank {rank}", xlabel="direction", ylabel="singular value")
    spectrum.xaxis.set_major_locator(MaxNLocator(integer=True))
    some = slice(None, None, -(-len(fitted) // 20_000))
    residuals.plot(
        fitted[some], (response - fitted)[some], ".", color=_COLOURS[0], alpha=0.4, rasterized=True
    )
    residuals.axhline(0, color="black", linewidth=0.8)
    residuals.set(title="Residuals", xlabel="fitted value", ylabel="measured − fitted")
    return figure


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=130)
    # The layout is now fixed, and solving it again would double the cost of the next save.
    figure.set_layout_engine(None)
