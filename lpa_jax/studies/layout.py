"""Where each result of a study goes. Results are a table of curves by x. Nothing here imports JAX."""

import itertools
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

from lpa_jax.studies.description import Description, Method

_TYPED_DIGITS = 12
_ASIDE = "grid_"


class Curve(NamedTuple):
    """One method at one value of every axis but x."""

    method: Method
    setting: dict[str, Any]
    """Its values on the axes of the study's grid."""
    options: dict[str, Any]
    """Its values on the axes of the method's grid."""

    @property
    def point(self) -> dict[str, Any]:
        """Its coordinates by name."""
        return {name: coordinate(value) for name, value in {**self.setting, **self.options}.items()}


def combinations(grid: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def first_settings(study: Description) -> list[dict[str, Any]]:
    """The values on the grid's first axis, which is x."""
    return combinations(dict(list(study.grid.items())[:1]))


def further_settings(study: Description) -> list[dict[str, Any]]:
    return combinations(dict(list(study.grid.items())[1:]))


def curves(study: Description) -> list[Curve]:
    further = further_settings(study)
    return [
        Curve(method, setting, options)
        for method in study.methods
        for setting in further
        for options in combinations(method.grid)
    ]


def coordinate(value: Any) -> Any:
    """A number as it is; a flag or a list of singular values as text."""
    if isinstance(value, list):
        return " ".join(map(value_text, value))
    return str(value).lower() if isinstance(value, bool) else value


def further_axes(study: Description) -> dict[str, list[Any]]:
    """The coordinates of every axis but x. Methods that vary the same option share its axis."""
    axes: dict[str, dict[Any, None]] = {}
    for curve in curves(study):
        for name, value in curve.point.items():
            axes.setdefault(name, {})[value] = None
    return {name: list(values) for name, values in axes.items()}


def described(point: Mapping[str, Any]) -> list[str]:
    return [f"{name} = {value_text(value)}" for name, value in point.items()]


def value_text(value: Any) -> str:
    """A number gets six digits, or all of them if it was typed with a few more, as 0.9999999 is."""
    if isinstance(value, str):
        return value
    short, whole = f"{value:g}", f"{value:.{_TYPED_DIGITS}g}"
    return whole if float(short) != value == float(whole) else short


def columns_beside(taken: Container[str], axes: Iterable[str]) -> list[str]:
    """The column of each axis in a table whose own columns are `taken`. A namesake becomes `grid_<name>`."""
    return [_ASIDE + axis if axis in taken else axis for axis in axes]


def axes_in(table: Container[str], study: Description) -> tuple[list[str], list[str]]:
    """A table's columns for the later axes of the study's grid, and those for the methods' options."""

    def columns(axes: Iterable[str]) -> list[str]:
        return [_ASIDE + axis if _ASIDE + axis in table else axis for axis in axes]

    options = dict.fromkeys(name for method in study.methods for name in method.grid)
    return columns(list(study.grid)[1:]), columns(options)
