"""A study's figure: its panels side by side, under one title and with one legend."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lpa_jax.plots import escaped
from lpa_jax.studies.drawing import FEW_CURVES, draw_curves, draw_ranking
from lpa_jax.studies.panels import Panel, Ranking
from lpa_jax.studies.summaries import errors_of

MAX_PANELS = 24
_MAX_LEGEND = 24
_ALONE, _AMONG_OTHERS = (6.2, 4.2), (3.6, 2.8)
"""The inches of a panel that has its own title and legend, and of one that shares them."""
_CROWDED = (5.2, 4.4)
"""The inches of a panel that shares them, and has many curves."""
_LETTERS_AN_INCH = 10


def figure_of(studies: Sequence[Sequence[Panel | Ranking]]) -> Figure:
    """The figure of a report, from the panels of each of its studies. No `pyplot` state is used."""
    figure = Figure(layout="constrained")
    if len(studies) == 1:
        _draw_one_study(figure, _first_panels(studies[0]), "se")
        return figure
    count = min(MAX_PANELS, sum(map(len, studies)))
    free = _new_axes(figure, [divmod(number, _columns_for(count)) for number in range(count)], _ALONE)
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
        size: Any = {"fontsize": "x-small", "ncols": 2} if len(lines) > FEW_CURVES else {"fontsize": "small"}
        own[0].legend(lines.values(), lines, frameon=framed, handlelength=3.5, **size)


def _is_time(panel: Panel | Ranking) -> bool:
    return isinstance(panel, Panel) and panel.is_time


def _first_panels(panels: Sequence[Panel | Ranking]) -> list[Panel | Ranking]:
    """As many as a figure holds. The panels of times are the second half, and stay with their means."""
    if not _is_time(panels[-1]):
        return list(panels[:MAX_PANELS])
    half = len(panels) // 2
    return [*panels[:half][: MAX_PANELS // 2], *panels[half:][: MAX_PANELS // 2]]


def _places(panels: Sequence[Panel | Ranking]) -> list[tuple[int, int]]:
    """The row and column of each panel. One of times lies under that of the same cells.

    The last axis of the grid goes along a row, if it is short enough.
    """
    means = [panel for panel in panels if not _is_time(panel)]
    along = len({list(p.setting.values())[-1] for p in means if isinstance(p, Panel) and p.setting})
    columns = along if 1 < along <= 5 else _columns_for(len(means))
    places, kinds = [divmod(number, columns) for number in range(len(means))], len(panels) // len(means)
    return [(kinds * row + kind, column) for kind in range(kinds) for row, column in places]


def _draw_one_study(figure: Figure, panels: Sequence[Panel | Ranking], error: str) -> None:
    places = _places(panels)
    shared = _CROWDED if len(_styles(panels)) > FEW_CURVES else _AMONG_OTHERS
    own = _new_axes(figure, places, shared if any(column for _, column in places) else _ALONE)
    lines = _draw(own, panels, error)
    for axes, panel, (row, column) in zip(own, panels, places, strict=True):
        if column:
            axes.set_ylabel("")
        if (row + 1, column) in places:
            axes.set_xlabel("")
        if _is_time(panel):
            axes.set_title("")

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


def _styles(panels: Sequence[Panel | Ranking]) -> dict[str, int]:
    """The number of each curve's style, which is the same in all panels."""
    names = [name for panel in panels if isinstance(panel, Panel) for name in panel.summary.method.unique()]
    return {name: number for number, name in enumerate(dict.fromkeys(names))}


def _draw(own: list[Axes], panels: Sequence[Panel | Ranking], error: str) -> dict[str, Any]:
    """Draw the panels, with one style for each curve, and give the lines that the legend is to name."""
    styles = _styles(panels)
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


def _new_axes(figure: Figure, places: list[tuple[int, int]], inches: tuple[float, float]) -> list[Axes]:
    rows, columns = (max(each) + 1 for each in zip(*places, strict=True))
    figure.set_size_inches(inches[0] * columns, inches[1] * rows)
    return [figure.add_subplot(rows, columns, row * columns + column + 1) for row, column in places]


def _set_title(axes: Axes, lines: list[str], inches: float) -> None:
    axes.set_title("\n".join(_wrapped(line, inches) for line in lines if line), fontsize="medium")


def _wrapped(text: str, inches: float) -> str:
    return "\n".join(map(escaped, textwrap.wrap(text, int(_LETTERS_AN_INCH * inches))))
