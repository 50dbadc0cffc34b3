"""A study's figure: its panels side by side, under one title and with one legend."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lpa_jax.plots import escaped
from lpa_jax.studies.drawing import draw_curves, draw_ranking
from lpa_jax.studies.panels import Panel, Ranking
from lpa_jax.studies.summaries import errors_of

MAX_PANELS = 24
_MAX_LEGEND = 16
_ALONE, _AMONG_OTHERS = (6.2, 4.2), (3.6, 2.8)
"""The inches of a panel that has its own title and legend, and of one that shares them."""
_LETTERS_AN_INCH = 10


def figure_of(studies: Sequence[Sequence[Panel | Ranking]]) -> Figure:
    """The figure of a report, from the panels of each of its studies. No `pyplot` state is used."""
    figure = Figure(layout="constrained")
    if len(studies) == 1:
        _draw_one_study(figure, studies[0][:MAX_PANELS], "se")
        return figure
    count = min(MAX_PANELS, sum(map(len, studies)))
    free = _new_axes(figure, count, _columns_for(count), _ALONE)
    for panels in studies:
        own, free = free[: len(panels)], free[len(panels) :]
        if own:
            _draw_on(own, panels[: len(own)], "se")
            for axes, panel in zip(own, panels, strict=False):
                _set_title(axes, [panel.title, getattr(panel, "subtitle", "")], _ALONE[0])
    return figure


def plot(panels: Sequence[Panel], given: Any, error: str) -> Figure:
    """Draw on the axes that are `given`, or in a new figure of `pyplot`, which a notebook shows."""
    errors_of(panels[0].summary, error)  # A bad name is refused before anything is drawn.
    if given is None:
        if len(panels) > MAX_PANELS:
            raise ValueError(
                f"The study has {len(panels):,} panels, over {MAX_PANELS}; pass axes of your own."
            )
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
        _draw_one_study(figure, panels, error)
        return figure
    own = list(np.ravel(given))
    if len(own) != len(panels) or not all(isinstance(axes, Axes) for axes in own):
        raise ValueError(f"ax must be {len(panels)} Matplotlib axes, one for each panel, not {len(own)}.")
    _draw_on(own, panels, error)
    return own[0].figure.figure


def _draw_on(own: list[Axes], panels: Sequence[Panel | Ranking], error: str) -> None:
    """Draw one study, with its legend in the first panel."""
    if lines := _draw(own, panels, error):
        # In a ranking, the marks of a legend with no frame would pass for a method's results.
        framed = isinstance(panels[0], Ranking)
        own[0].legend(lines.values(), lines, frameon=framed, fontsize="small", handlelength=3.5)


def _draw_one_study(figure: Figure, panels: Sequence[Panel | Ranking], error: str) -> None:
    """The last axis of the grid goes along a row of panels, if it is short enough."""
    places = [
        list(panel.setting.values())[-1] for panel in panels if isinstance(panel, Panel) and panel.setting
    ]
    along = len(set(places))
    columns = along if 1 < along <= 5 else _columns_for(len(panels))
    own = _new_axes(figure, len(panels), columns, _ALONE if len(panels) == 1 else _AMONG_OTHERS)
    lines = _draw(own, panels, error)
    for number, axes in enumerate(own):
        if number % columns:
            axes.set_ylabel("")
        if number + columns < len(own):
            axes.set_xlabel("")

    width, height = figure.get_size_inches()
    if panels[0].title:
        figure.suptitle(_wrapped(panels[0].title, width))
    if lines:
        # An entry takes the room of some ten letters beside its label.
        across = int(np.clip(1.3 * _LETTERS_AN_INCH * width // (10 + max(map(len, lines))), 1, len(lines)))
        rows = -(-len(lines) // across)
        place: Any = {"loc": "outside lower center", "ncols": -(-len(lines) // rows)}
        figure.legend(lines.values(), lines, frameon=False, handlelength=3.5, **place)
        figure.set_size_inches(width, height + 0.25 * rows + 0.3)


def _draw(own: list[Axes], panels: Sequence[Panel | Ranking], error: str) -> dict[str, Any]:
    """Draw the panels, with one style for each curve, and give the lines that the legend is to name."""
    names = [name for panel in panels if isinstance(panel, Panel) for name in panel.summary.method.unique()]
    styles = {name: number for number, name in enumerate(dict.fromkeys(names))}
    lines: dict[str, Any] = {}
    for axes, panel in zip(own, panels, strict=True):
        if isinstance(panel, Ranking):
            lines |= draw_ranking(axes, panel)
            continue
        lines |= draw_curves(axes, panel, styles, error)
        if panel.subtitle:
            _set_title(axes, [panel.subtitle], _AMONG_OTHERS[0])
    return lines if len(lines) <= _MAX_LEGEND else {}


def _columns_for(count: int) -> int:
    return min(count, 2 if count == 4 else 3)


def _new_axes(figure: Figure, count: int, columns: int, inches: tuple[float, float]) -> list[Axes]:
    rows = -(-count // columns)
    figure.set_size_inches(inches[0] * columns, inches[1] * rows)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _set_title(axes: Axes, lines: list[str], inches: float) -> None:
    axes.set_title("\n".join(_wrapped(line, inches) for line in lines if line), fontsize="medium")


def _wrapped(text: str, inches: float) -> str:
    return "\n".join(map(escaped, textwrap.wrap(text, int(_LETTERS_AN_INCH * inches))))
