"""Wide tables: a header of column labels, and a label on each row."""

import dataclasses
import re
from typing import Any

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.io.cells import Cell, Cells, Dialect, key, label, looks_numeric, read_cells
from lpa_jax.io.numbers import is_blank, parse_numbers

MAX_CELLS = 50_000_000
_LABEL_HEADERS = ("label", "name", "id", "arm", "row", "column", "index")
_LONG_HINT = "If each line is one measurement, name its headers with --columns."


@dataclasses.dataclass(frozen=True)
class Table:
    """A labelled matrix.

    Attributes:
        values: Shape (rows, columns), with NaN for blanks.
        rows: The row labels.
        columns: The column labels.
        notes: What the reader assumed or left out.
    """

    values: np.ndarray
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    notes: tuple[str, ...]


def read_table(path: PathLike, dialect: Dialect | None = None, *, blanks: bool = True) -> Table:
    """A wide CSV, TSV or xlsx table. Columns without any number are left out, with a note.

    With `blanks=False`, a blank cell is an error.
    """
    return wide_table(read_cells(path, dialect), blanks)


def check_cells(name: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{name} makes a {rows:,} × {columns:,} table, and the limit is {MAX_CELLS:,} cells; "
            "drop the rarest rows or columns."
        )


def wide_table(cells: Cells, blanks: bool) -> Table:
    at = _header(cells)
    header, lines, notes = cells.rows[at], cells.lines[at + 1 :], list(cells.notes)
    if not lines:
        raise ValueError(f"{cells.name} has a header and no rows below it.")
    width = max(map(len, cells.rows[at:]))
    check_cells(cells.name, len(lines), width - 1)
    names = [label(cell) for cell in header] + [""] * (width - len(header))
    ignored = {key(name) for name in cells.dialect.ignore}
    columns = {j: cells.column(j, at + 1) for j in range(width) if key(names[j]) not in ignored}
    columns = {j: column for j, column in columns.items() if names[j] or any(c != "" for c in column)}
    named = _label_column(cells, names, columns)
    rows = [str(i) for i in range(len(lines))] if named is None else [label(c) for c in columns.pop(named)]

    if left_out := {i for i, row in enumerate(rows) if key(row) in ignored}:
        rows, lines = _without(rows, left_out), _without(lines, left_out)
        columns = {j: _without(column, left_out) for j, column in columns.items()}
    for j, column in list(columns.items()):
        if _is_text(column):
            notes.append(f"{cells.name}: the column {names[j] or j + 1!r} holds no numbers and was left out.")
            del columns[j]
        elif not names[j]:
            line = lines[next(i for i, cell in enumerate(column) if cell != "")]
            raise ValueError(
                f"{cells.name}, line {line}: column {j + 1} has a value but no header "
                f"on line {cells.lines[at]}; add one, or use --header-row or --delimiter."
            )
    if not columns:
        raise ValueError(f"{cells.name} has no column of numbers; check --delimiter. {_LONG_HINT}")
    kept = [names[j] for j in columns]
    _check_labels(cells, "row", rows, lines)
    _check_labels(cells, "column", kept, [cells.lines[at]] * len(kept))

    def place(i: int) -> str:
        row, column = divmod(i, len(kept))
        return f"line {lines[row]}, row {rows[row]!r}, column {kept[column]!r}"

    values = parse_numbers(cells, [c for row in zip(*columns.values(), strict=True) for c in row], place)
    if not blanks and np.isnan(values).any():
        raise ValueError(
            f"{cells.name}, {place(int(np.isnan(values).argmax()))}: a number is missing; fill it in."
        )
    values = values.reshape(len(rows), len(kept))
    for labels, lines_of in ((rows, values), (kept, values.T)):
        if labels and "total" in key(labels[-1]) and _sums_the_rest(lines_of):
            raise ValueError(
                f"{cells.name}: {labels[-1]!r} is a total and not data; leave it out with --ignore."
            )
    return Table(values, tuple(rows), tuple(kept), tuple(notes))


def _without(items: list[Any], positions: set[int]) -> list[Any]:
    return [item for i, item in enumerate(items) if i not in positions]


def _sums_the_rest(values: np.ndarray) -> bool:
    return bool(np.allclose(np.nan_to_num(values[-1]), np.nansum(values[:-1], axis=0), rtol=1e-2))


def _is_text(column: list[Cell]) -> bool:
    """Whether a column is prose. Values with units or percent signs are not, and must not be dropped."""
    filled = [cell for cell in column if not is_blank(cell)]
    valued = re.compile(r"[-+−<>~$€£ (]*[\d.,]+\)? ?\D{0,3}")
    return (
        bool(filled)
        and not any(map(looks_numeric, filled))
        and not all(valued.fullmatch(str(c)) for c in filled)
    )


def _header(cells: Cells) -> int:
    """The fullest row above the first numbers or, if the labels are numbers too, the first full row."""
    if cells.dialect.header_row:
        return 0
    rows = cells.rows[:200]
    filled = [sum(cell != "" for cell in row[1:]) for row in rows]
    numeric = next((i for i, row in enumerate(rows) if i and any(map(looks_numeric, row[1:]))), None)

    def likelihood(i: int) -> tuple[int, bool, int, int]:
        # Among equals: a blank corner, then real words, then the row nearest to the numbers.
        return filled[i], rows[i][0] == "", -sum(map(is_blank, rows[i][1:])), i if numeric else -i

    at = max(range(numeric or len(rows)), key=likelihood)
    if not filled[at] or (numeric and filled[at] < filled[numeric] - 1):
        at = next(i for i, count in enumerate(filled) if count >= max(filled) - (max(filled) > 2))
    header = rows[at]
    numbers = [cell for cell in header if looks_numeric(cell)]
    measured = (
        len(numbers) == len(header) - 1 and header[0] != "" and any(not label(c).isdigit() for c in numbers)
    )
    if len(numbers) == len(header) or measured:
        raise ValueError(
            f"{cells.name}, line {cells.lines[at]}: expected a header and found numbers; add a header, or "
            f"confirm this one with --header-row {cells.lines[at]}."
        )
    return at


def _label_column(cells: Cells, names: list[str], columns: dict[int, list[Cell]]) -> int | None:
    """The column of row labels, or `None` if the rows have none."""
    asked = [key(name) for name in cells.dialect.labels]
    if given := [j for j in columns if key(names[j]) in asked]:
        return given[0]
    if "none" in asked or not columns:
        return None
    if asked:
        raise ValueError(f"{cells.name} has no column {' or '.join(asked)!r} for --labels; check the header.")
    first = min(columns)
    texts = [j for j, column in columns.items() if not all(looks_numeric(c) or is_blank(c) for c in column)]
    for j in columns:
        if not names[j] and (j == first or (j in texts and first not in texts)):  # the blank corner
            return j
    if usual := [j for j in columns if key(names[j]) in _LABEL_HEADERS]:
        return usual[0]
    unique = [j for j in columns if "" not in columns[j] and len(set(columns[j])) == len(columns[j])]
    if first in texts and (first in unique or not _is_text(columns[first])):
        return first
    if first in unique and all(label(cell).isdigit() for cell in columns[first]):
        if any(re.match(r"0\d", label(cell)) for cell in columns[first]):
            return first
        raise ValueError(
            f"{cells.name}: the column {names[first]!r} could hold labels or numbers; "
            f"use --labels {names[first]!r}, another header, or --labels none."
        )
    if first in texts and len(columns) <= 4 and len(texts) > 1:  # more likely a list of measurements
        return first
    prose = [j for j in texts if j in unique and _is_text(columns[j])]
    return prose[0] if prose else first if first in texts else None


def _check_labels(cells: Cells, kind: str, labels: list[str], lines: list[int]) -> None:
    seen = set()
    for text, line in zip(labels, lines, strict=True):
        if not text or text in seen:
            problem = f"the {kind} label {text!r} stands twice" if text else f"a {kind} has no label"
            raise ValueError(f"{cells.name}, line {line}: {problem}; give each its own. {_LONG_HINT}")
        seen.add(text)
