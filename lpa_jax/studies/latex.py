"""A summary as a LaTeX table. The names in it stay text."""

import math
import re
import unicodedata
from typing import Any

import pandas

from lpa_jax._words import printable
from lpa_jax.studies.description import Description
from lpa_jax.studies.layout import axes_in, described, value_text
from lpa_jax.studies.panels import axis_label
from lpa_jax.studies.summaries import LOWER_BOUND, UPPER_BOUND, errors_of

_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be taken for arguments of the line break.
    "[": "{[}",
    "*": "{*}",
}
_GREEK = re.compile(
    r"GREEK (?:SMALL LETTER (?!OMICRON)(\w+)"
    r"|CAPITAL LETTER (GAMMA|DELTA|THETA|LAMDA|XI|PI|SIGMA|PHI|PSI|OMEGA))"
)
_SIGNS = {LOWER_BOUND: r"\geq ", UPPER_BOUND: r"\leq "}


def tabular(study: Description, summary: pandas.DataFrame, error: str) -> str:
    """A column for each curve, and a row for each cell. With one cell, the curves are the rows."""
    summary = summary.assign(_error=errors_of(summary, error))
    if study.axis == "round":
        summary = summary[summary.x == summary.x.max()]
    settings, options = axes_in(summary, study)
    axes = [*settings, "x"]

    entries: dict[tuple[Any, ...], dict[str, str]] = {}
    for row in summary.to_dict("records"):
        varied = described({name: row[name] for name in options if row[name] is not None})
        curve = ", ".join([row["method"], *varied])
        entries.setdefault(tuple(row[axis] for axis in axes), {})[curve] = _entry(row, study.seeds)
    curves = list(dict.fromkeys(curve for own in entries.values() for curve in own))

    if len(entries) == 1:
        ((place, own),) = entries.items()
        left, header = 1, ["method", f"{axis_label(study.axis)} = {_label(place[-1])}"]
        groups = [[[text(curve), own[curve]] for curve in curves]]
    else:
        left, header = (
            len(axes),
            [*(axis_label(study.axis if axis == "x" else axis) for axis in axes), *curves],
        )
        groups = _grouped(entries, curves)

    lines = [
        rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(header) - left)}}}",
        r"\toprule",
        _row(map(text, header)),
    ]
    for group in groups:
        lines += [r"\midrule", *map(_row, group)]
    foot = f"Mean $\\pm$ standard {'error' if error == 'se' else 'deviation'}, {study.seeds:,} seeds"
    foot += ", or as in parentheses." if summary.seeds.min() < study.seeds else "."
    lines += [r"\bottomrule", _row([rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {foot}}}"])]
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"


def _grouped(entries: dict[tuple[Any, ...], dict[str, str]], curves: list[str]) -> list[list[list[str]]]:
    """The rows, in a group for each place on the later axes. Only a group's first row names that place."""
    groups: dict[tuple[Any, ...], list[list[str]]] = {}
    for (*later, x), own in entries.items():
        rows = groups.setdefault(tuple(later), [])
        place = ["" if rows else _label(value) for value in later]
        rows.append([*map(text, [*place, _label(x)]), *(own.get(curve, "") for curve in curves)])
    return list(groups.values())


def _row(cells: Any) -> str:
    return " & ".join(cells) + r" \\"


def _label(value: Any) -> str:
    return f"{value:,}" if isinstance(value, int) else value_text(value)


def _entry(row: dict[str, Any], planned: int) -> str:
    seeds = f" ({row['seeds']:,})" if row["seeds"] < planned else ""
    if math.isnan(row["mean"]):
        return f"--{seeds}"
    return f"${_SIGNS.get(row.get('mean_is', ''), '')}{_rounded(row['mean'], row['_error'])}${seeds}"


def _rounded(mean: float, error: float) -> str:
    """The error gets two digits, and the mean ends at the same place. It gets four if there is no error."""
    has_error = error > 1e-6 * abs(mean)
    size = max(abs(mean), error) if has_error else abs(mean)
    if not size:
        return "0"
    power = math.floor(math.log10(size))
    last = math.floor(math.log10(error)) - 1 if has_error else power - 3
    power = 0 if -4 <= power < 7 else power
    numbers = [
        f"{round(value, -last) / 10.0**power:z,.{max(0, power - last)}f}".replace(",", "{,}")
        for value in ([mean, error] if has_error else [mean])
    ]
    joined = r" \pm ".join(numbers)
    if not power:
        return joined
    return rf"({joined}) \cdot 10^{{{power}}}" if has_error else rf"{joined} \cdot 10^{{{power}}}"


def text(name: str) -> str:
    """Any text, as LaTeX source that prints it."""
    return "".join(_SPECIAL.get(character) or _letter(character) for character in printable(name))


def _letter(character: str) -> str:
    """pdfLaTeX has Greek letters only in mathematics."""
    if not (match := _GREEK.fullmatch(unicodedata.name(character, ""))) or not "Α" <= character <= "ω":
        return character
    name = match[1].lower() if match[1] else match[2].capitalize()
    return f"$\\{name.replace('amda', 'ambda')}$"
