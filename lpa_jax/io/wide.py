"""Wide tables: a header of column labels, and a label on each row."""

import dataclasses
import re
from typing import Any

import numpy as np

from lpa_jax.io import layout, usage
from lpa_jax.io.cells import JOINT, Cell, Cells, key, label, looks_numeric, read_cells
from lpa_jax.io.dialect import AmbiguousFile, expects_counts
from lpa_jax.io.header import Headerless, header_and_body
from lpa_jax.io.labels import lookalikes
from lpa_jax.io.limits import check_cells
from lpa_jax.io.margins import checked_margins
from lpa_jax.io.numbers import (
    CENSORED,
    MISSING,
    is_another_number,
    is_blank,
    parse_numbers,
    stands_for_a_value,
    truths_as_numbers,
)
from lpa_jax.io.text import Uncomputed

_FIRST = "first"
"""For `--labels`, the first column, unless a header has that name."""
_LABEL_HEADERS = ("label", "name", "id", "arm", "row", "column", "index")


@dataclasses.dataclass(frozen=True)
class Table:
    r"""A labelled matrix.

    Attributes:
        values: Shape (rows, columns), with NaN for blanks.
        rows: The row labels.
        columns: The column labels.
        notes: How the file was read, and what was assumed or left out.

    Examples:
        >>> _ = Path("t.csv").write_text("seed,north,south\npea,1.5,2\noat,4,\n")
        >>> lpa.io.read_table("t.csv").values.tolist()
        [[1.5, 2.0], [4.0, nan]]
    """

    values: np.ndarray
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    notes: tuple[str, ...]


@dataclasses.dataclass
class _Sheet:
    """The cells under a header, by the position of their column."""

    cells: Cells
    header_line: int
    names: list[str]
    columns: dict[int, list[Cell]]
    lines: list[int]

    def described(self) -> list[layout.Column]:
        return [layout.described(self.names[j], column) for j, column in self.columns.items()]

    def as_long(self) -> dict[str, dict[str, Any]]:
        nameless = {} if self.header_line else {"header_row": 0}
        readings = layout.long_readings(self.described(), self.cells.dialect)
        return {words: nameless | fields for words, fields in readings.items()}


def wide_table(cells: Cells, blanks: bool, features: bool = False) -> Table:
    """Read the cells as a wide table.

    With `features` the columns may hold anything, so nothing in them suggests another layout or a margin.
    """
    sheet = _sheet(cells)
    if not features:
        _read_truths(sheet)
    if cells.dialect.trials and not features:
        raise AmbiguousFile(
            f"{cells.name}: --trials needs a table of one measurement to a line.", sheet.as_long()
        )
    cells, named = sheet.cells, _label_columns(sheet, features)
    if not features and not cells.dialect.labels:
        _refuse_another_layout(sheet, named)
    rows = [JOINT.join(map(label, parts)) for parts in zip(*(sheet.columns[j] for j in named), strict=True)]
    rows = rows or [str(i) for i in range(len(sheet.lines))]
    usage.saw_labels(cells.dialect, [*sheet.names, *rows])
    rows = _without_ignored_rows(sheet, rows)
    _refuse_repeats(sheet, rows)
    data = _data_columns(sheet, named, features)
    columns = [sheet.names[j] for j in data]

    def place(i: int) -> str:
        row, column = divmod(i, len(columns))
        return f"line {sheet.lines[row]}, row {rows[row]!r}, column {columns[column]!r}"

    by_row = zip(*(sheet.columns[j] for j in data), strict=True)
    values = parse_numbers(cells, [cell for row in by_row for cell in row], place)
    if not blanks and np.isnan(values).any():
        raise ValueError(
            f"{cells.name}, {place(int(np.isnan(values).argmax()))}: a number is missing; fill it in."
        )
    values = values.reshape(len(rows), len(columns))
    if not features:
        cells.notes += checked_margins(cells.name, values, (rows, columns), cells.dialect)
        cells.notes += lookalikes(cells.name, "the rows", rows) + lookalikes(
            cells.name, "the columns", columns
        )
    source = "+".join(
        repr(sheet.names[j]) if sheet.names[j] else f"column {cells.number_of(j)}" for j in named
    )
    header = f"line {sheet.header_line}" if sheet.header_line else "number"
    reading = (
        f"{cells.name} was read as a wide table: {len(rows):,} rows labelled by {source or 'number'} "
        f"({span_of(rows)}), and {len(columns):,} columns of values labelled by {header} "
        f"({span_of(columns)})."
    )
    return Table(values, tuple(rows), tuple(columns), (reading, *cells.notes))


def span_of(labels: Any) -> str:
    return ", ".join(labels) if len(labels) <= 3 else f"{labels[0]} … {labels[-1]}"


def _sheet(cells: Cells) -> _Sheet:
    try:
        at, body = header_and_body(cells)
    except Headerless:
        return _sheet(read_cells(cells.name, dataclasses.replace(cells.dialect, header_row=0)))
    if not body:
        raise ValueError(f"{cells.name} has a header and no rows below it.")
    width = max(len(cells.rows[i]) for i in (at, *body))
    check_cells(cells.name, len(body), width - 1)
    names = [label(cell) for cell in cells.rows[at]] + [""] * (width - len(cells.rows[at]))
    ignored = set(map(key, cells.dialect.ignore))
    columns = {
        j: cells.column(j, body.start)[: len(body)] for j in range(width) if key(names[j]) not in ignored
    }
    empty = [j for j, column in columns.items() if not names[j] and all(cell == "" for cell in column)]
    ends = [j for j in empty if j >= len(cells.rows[at])]
    ends += [j for j in columns if j >= len(cells.rows[at]) and j not in empty and _is_prose(columns[j])]
    if ends and any(j >= min(ends) and j not in empty for j in columns):
        cells.notes.append(f"{cells.name}: the notes beside the table were left out.")
    columns = {j: column for j, column in columns.items() if j not in empty and j < min(ends, default=width)}
    return _Sheet(cells, cells.lines[at], names, columns, cells.lines[body.start : body.stop])


def _read_truths(sheet: _Sheet) -> None:
    """Read columns of yes and no as 1 and 0, if clicks are expected or no column has other numbers."""
    dialect = sheet.cells.dialect
    labels = {j for wanted in dialect.labels for j in layout.positions_of(wanted, sheet.names) or ()}
    rest = {j: column for j, column in list(sheet.columns.items())[1:] if j not in labels}
    if expects_counts(dialect) or not any(
        is_another_number(cell) for column in rest.values() for cell in column
    ):
        sheet.columns |= {j: truths_as_numbers(sheet.cells, column) for j, column in rest.items()}


def _is_prose(column: list[Cell]) -> bool:
    """Whether a column is free text. Bounds, values with units and marks of a missing value are not."""
    filled = [cell for cell in dict.fromkeys(column) if not is_blank(cell)]
    valued = any(looks_numeric(c) or isinstance(c, Uncomputed) or CENSORED.fullmatch(str(c)) for c in filled)
    return not valued and not all(map(stands_for_a_value, filled))


def _label_columns(sheet: _Sheet, features: bool) -> list[int]:
    """The positions of the columns that label the rows; none if the rows have no labels."""
    cells, names, columns = sheet.cells, sheet.names, sheet.columns
    asked = cells.dialect.labels
    usage.used("labels")
    for wanted in asked:
        if (given := layout.positions_of(wanted, names)) and columns.keys() >= set(given):
            return given
    if _FIRST in map(key, asked):
        return list(columns)[:1]
    if "none" in map(key, asked) or not columns:
        return []
    if asked:
        raise ValueError(f"{cells.name} has no column {' or '.join(asked)!r} for --labels; check the header.")
    first = min(columns)
    texts = [j for j, column in columns.items() if not all(looks_numeric(c) or is_blank(c) for c in column)]
    unique = [j for j, column in columns.items() if "" not in column and len(set(column)) == len(column)]
    corner = [j for j in columns if not names[j] and (j == first or (j in texts and first not in texts))]
    if usual := corner or [j for j in columns if key(names[j]) in _LABEL_HEADERS]:
        return usual[:1]
    if first in texts and (first in unique or not _is_prose(columns[first])):
        return [first]
    whole = first in unique and all(label(cell).isdigit() for cell in columns[first])
    if whole and any(re.match(r"0\d", label(cell)) for cell in columns[first]):
        return [first]
    prose = [j for j in texts if j in unique and _is_prose(columns[j])]
    setting = first in unique and (
        layout.is_ordered(columns[first])
        or layout.names_a_factor(names[first])
        or layout.is_rounder(columns[first], list(columns.values())[1:])
    )
    if sheet.header_line and (whole or (setting and not features and not prose)):
        readings = {"For labels, add": {"labels": (names[first],)}, "For numbers, add": {"labels": ("none",)}}
        long = sheet.as_long() if not features and layout.seems_long(sheet.described(), "numbers") else {}
        raise AmbiguousFile(
            f"{cells.name}: the column {names[first]!r} could hold labels or numbers.", long | readings
        )
    # This is more likely a list of measurements than a table with notes.
    if first in texts and len(columns) <= 4:
        return [first]
    return prose[:1] or [first] * (first in texts)


def _refuse_another_layout(sheet: _Sheet, named: list[int]) -> None:
    numbered = named and all(map(looks_numeric, sheet.columns[named[0]]))
    described = dict(zip(sheet.columns, sheet.described(), strict=True))
    others = [column for j, column in described.items() if j not in named]
    if named and described[named[0]].levels < len(sheet.lines):
        return  # The repeated label gives the clearer error.
    if layout.seems_long(others, "numbers" if numbered else "words" if named else "nothing"):
        labels = "+".join(sheet.names[j] for j in named) or "none"
        wide = {"If it is a wide table, add": {"labels": (_FIRST if labels == "none" and named else labels,)}}
        raise AmbiguousFile(
            f"{sheet.cells.name} has columns that look like labels, and not values.", sheet.as_long() | wide
        )


def _without_ignored_rows(sheet: _Sheet, rows: list[str]) -> list[str]:
    ignored, skip = set(map(key, sheet.cells.dialect.ignore)), sheet.cells.dialect.skip_unlabelled
    unlabelled = [i for i, row in enumerate(rows) if not row.strip(JOINT)]
    if unlabelled and not skip:
        cause = f"{sheet.cells.name}, line {sheet.lines[unlabelled[0]]}: a row has no label."
        raise AmbiguousFile(cause, {"To leave such lines out, add": {"skip_unlabelled": True}})
    if unlabelled:
        sheet.cells.notes.append(
            f"{sheet.cells.name}: {len(unlabelled):,} lines with no label were left out."
        )
    kept = sorted({i for i, row in enumerate(rows) if key(row) not in ignored} - set(unlabelled))
    if not kept:
        raise ValueError(f"{sheet.cells.name} has no row left; check --ignore.")
    sheet.lines = [sheet.lines[i] for i in kept]
    sheet.columns = {j: [column[i] for i in kept] for j, column in sheet.columns.items()}
    return [rows[i] for i in kept]


def _refuse_repeats(sheet: _Sheet, rows: list[str]) -> None:
    if (twice := _first_repeat(rows)) is None:
        return
    cause = f"{sheet.cells.name}, line {sheet.lines[twice]}: the row label {rows[twice]!r} stands twice."
    texts = [column.name for column in sheet.described() if column.text and column.name]
    readings = {} if sheet.cells.dialect.columns else sheet.as_long()
    if len(texts) > 1 and not sheet.cells.dialect.labels:
        readings["If a row's label is made of several columns, add"] = {"labels": ("+".join(texts),)}
    raise AmbiguousFile(cause, readings) if readings else ValueError(f"{cause} Give each row its own.")


def _first_repeat(labels: list[str]) -> int | None:
    first: dict[str, int] = {}
    return next((i for i, text in enumerate(labels) if first.setdefault(text, i) != i), None)


def _refuse_only_marks(cells: Cells, name: str, column: list[Cell]) -> None:
    """Refuse a column of only bounds or missing marks. To count them as blank would leave nothing of it."""
    filled = [str(cell) for cell in dict.fromkeys(column) if not is_blank(cell)]
    if name and filled and all(CENSORED.fullmatch(cell) or MISSING.fullmatch(cell) for cell in filled):
        raise AmbiguousFile(
            f"{cells.name}: in the column {name!r}, {filled[0]!r} is not a number, nor is any other cell.",
            {"To leave it out, add": {"ignore": (name,)}},
        )


def _data_columns(sheet: _Sheet, named: list[int], features: bool) -> list[int]:
    cells, data = sheet.cells, []
    for j, column in sheet.columns.items():
        name, declared = sheet.names[j], set(map(key, cells.dialect.blank))
        if j in named:
            continue
        undeclared = [cell for cell in column if key(cell) not in declared] if declared else column
        _refuse_only_marks(cells, name, undeclared)
        if _is_prose(undeclared):
            cells.notes.append(
                f"{cells.name}: the column {name or cells.number_of(j)!r} holds no numbers and was left out."
            )
        elif not name and j > 0:
            line = sheet.lines[next((i for i, cell in enumerate(column) if cell != ""), 0)]
            raise ValueError(
                f"{cells.name}, line {line}: column {cells.number_of(j)} has a value but no header on line "
                f"{sheet.header_line}; add one, or check --delimiter."
            )
        elif name:
            data.append(j)
    if not data:
        raise ValueError(f"{cells.name} has no column of numbers; check --delimiter.")
    names, kept = [sheet.names[j] for j in data], set(map(key, cells.dialect.keep))
    if (twice := _first_repeat(names)) is not None:
        raise ValueError(
            f"{cells.name}, line {sheet.header_line}: the column label {names[twice]!r} stands twice; "
            "give each its own."
        )
    identifiers = tuple(
        name
        for name, j in zip(names, data, strict=True)
        if layout.names_an_identifier(name)
        and key(name) not in kept
        and layout.described(name, sheet.columns[j]).whole
    )
    if identifiers and not features and len(identifiers) < len(names):
        readings = {
            "To leave that out, add": {"ignore": identifiers},
            "If it is data, add": {"keep": identifiers},
        }
        raise AmbiguousFile(f"{cells.name}: the column {identifiers[0]!r} looks like identifiers.", readings)
    return data
