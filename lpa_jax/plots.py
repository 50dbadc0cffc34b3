"""Figures, in the Okabe-Ito colours. No display and no pyplot state is used."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lpa_jax._files import atomic
from lpa_jax._words import printable

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]


def escaped(text: str) -> str:
    """Text that Matplotlib does not take for mathematics."""
    return printable(text).replace("$", r"\$")


class Labels(NamedTuple):
    names: Sequence[Sequence[str]]
    """The labels of the rows, and those of the columns."""
    titles: Sequence[str]
    value_title: str


def _heat_map(figure: Figure, axes: Axes, matrix: np.ndarray, labels: Labels, most_ticks: int) -> None:
    image = axes.imshow(matrix, aspect="auto", cmap="cividis", interpolation="nearest")
    if not np.isnan(matrix).all():
        figure.colorbar(image, ax=axes, label=f"estimated {escaped(labels.value_title)}")
    for axis, names, turn in ((axes.yaxis, labels.names[0], 0), (axes.xaxis, labels.names[1], 90)):
        shown = range(0, len(names), -(-len(names) // (most_ticks if turn else most_ticks * 2 // 3)))
        texts = [
            escaped(names[i] if len(names[i]) <= 44 else f"{names[i][:21]}…{names[i][-22:]}") for i in shown
        ]
        axis.set_ticks(shown, texts, rotation=turn, fontsize="x-small" if len(shown) > 15 else "small")
    axes.set(xlabel=escaped(labels.titles[1]), ylabel=escaped(labels.titles[0]))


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
        (proposed, "proposed", "s", size, COLOURS[1], "white"),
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
    spectrum.bar(np.arange(1, len(values) + 1), values, color=COLOURS[0])
    spectrum.set(title=f"Spectrum: rank {rank}", xlabel="direction", ylabel="singular value")
    spectrum.xaxis.set_major_locator(MaxNLocator(integer=True))
    some = slice(None, None, -(-len(fitted) // 20_000))
    residuals.plot(fitted[some], (response - fitted)[some], ".", color=COLOURS[0], alpha=0.4, rasterized=True)
    residuals.axhline(0, color="black", linewidth=0.8)
    residuals.set(title="Residuals", xlabel="fitted value", ylabel="measured − fitted")
    return figure


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=130)
    # The layout is now fixed, and solving it again would double the cost of the next save.
    figure.set_layout_engine(None)
