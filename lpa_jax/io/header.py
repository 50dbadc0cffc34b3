"""Which line of a wide table is its header, and which lines under it are not data."""

import re

import numpy as np

from lpa_jax.io.blocks import end_of_block, is_data, notes_above
from lpa_jax.io.cells import JOINT, Cell, Cells, key, label, looks_numeric
from lpa_jax.io.dialect import AmbiguousFile
from lpa_jax.io.layout import is_ordered
from lpa_jax.io.numbers import is_blank, lenient_numbers, stands_for_a_value

_LINES_SEARCHED = 200
_SIMPLE_UNIT = r"[kcmµμunp]?(g|l|m|mol|s|v|pa|j|w|hz)[23²³]?|t|ha|h|d|min|days?|kcal|°[cfk]|%|pp[mb]|eq(uiv)?"
_UNIT = re.compile(rf"(?i)[(\[].*[)\]]|({_SIMPLE_UNIT})( ?(/|per) ?\w+)*")


def header_and_body(cells: Cells) -> tuple[int, range]:
    """The positions in `cells.rows` of the header and of the data.

    A line of units, and notes above and below the table, are left out.
    """
    is_given = cells.dialect.header_row is not None
    if settings := 0 if is_given else notes_above(cells, _LINES_SEARCHED):
        cells.notes.append(f"{cells.name}: the notes above line {cells.lines[settings]} were left out.")
    at = 0 if is_given else _header(cells, settings)
    start = at + 1
    if start < len(cells.rows) and is_units(cells.rows[start], strictly=not is_given):
        cells.notes.append(f"{cells.name}: line {cells.lines[start]} was taken for units, and left out.")
        start += 1
    end = end_of_block(
        cells, start, len(cells.rows[at]), has_settings=settings > 0 or (cells.dialect.header_row or 0) > 2
    )
    if end < len(cells.rows):
        cells.notes.append(f"{cells.name}: the notes from line {cells.lines[end]} on were left out.")
    return at, range(start, end)


def is_units(row: list[Cell], strictly: bool = True) -> bool:
    words = [str(cell) for cell in row[1:] if cell != ""]
    if not words or any(map(looks_numeric, words)) or all(map(is_blank, words)):
        return False
    if key(row[0]).strip("()[]:") in ("unit", "units"):
        return True
    all_units = all(_UNIT.fullmatch(word) for word in words)
    return all_units or (row[0] == "" and not any(map(stands_for_a_value, words)) and not strictly)


def _header(cells: Cells, first: int) -> int:
    """The position of the header, from `first` on.

    It is the fullest row above the data or, if the labels are numbers too, the first full row.
    """
    rows = cells.rows[:_LINES_SEARCHED]
    filled = [sum(cell != "" for cell in row[1:]) * (i >= first) for i, row in enumerate(rows)]
    if not any(filled):
        return 0
    data = next((i for i, row in enumerate(rows) if any(filled[:i]) and is_data(row)), len(rows))
    fullest = max(filled[:data])
    if data < len(rows) and fullest < filled[data] - 1:
        tied = [next(i for i, count in enumerate(filled) if count >= max(filled) - (max(filled) > 2))]
    else:
        tied = [i for i in range(data) if filled[i] == fullest]
    if len(tied) > 1:
        tied = [i for i in tied if not (i - 1 in tied and is_units(rows[i]))]
        tied = [i for i in tied if not all(map(is_blank, rows[i][1:]))] or tied
        tied = [i for i in tied if i == tied[-1] or not _is_title(cells, i)]
    if len(tied) == 2 and _joins_two_lines(cells, *tied):
        return tied[1]
    if len(tied) > 1:
        # If a block further down is set off by an empty line, the tied lines may all be settings.
        blocks = [i for i in range(tied[-1] + 1, len(rows)) if cells.lines[i] > cells.lines[i - 1] + 1]
        blocks = [i for i in blocks if filled[i] > fullest and filled[i] >= max(filled) - 1]
        lines = [cells.lines[i] for i in blocks[:2] or tied[:3]]
        readings = {f"For line {line}, add": {"header_row": line} for line in lines}
        raise AmbiguousFile(f"{cells.name}: more than one line could be the header.", readings)
    _refuse_numbers(cells, tied[0])
    return tied[0]


def _joins_two_lines(cells: Cells, upper: int, lower: int) -> bool:
    """Make one header of a group's line and its members', if only together they tell the columns apart."""
    groups, members = cells.rows[upper][1:], cells.rows[lower][1:]
    joined = [f"{label(a)}{JOINT}{label(b)}" for a, b in zip(groups, members, strict=False)]
    if len(groups) != len(members) or not max(len(set(groups)), len(set(members))) < len(set(joined)) == len(
        joined
    ):
        return False
    cells.rows[lower][1:] = joined
    cells.notes.append(
        f"{cells.name}: lines {cells.lines[upper]} and {cells.lines[lower]} together are the header."
    )
    return True


def _is_title(cells: Cells, at: int) -> bool:
    first = str(cells.rows[at][0])
    return cells.lines[at + 1] > cells.lines[at] + 1 or first.startswith("#") or first.endswith(":")


def _refuse_numbers(cells: Cells, at: int) -> None:
    """Refuse a header of numbers that could as well be the first row of data."""
    header = cells.rows[at]
    readings = {
        "If it is the header, add": {"header_row": cells.lines[at]},
        "If it is data, add": {"header_row": 0},
    }
    ambiguity = AmbiguousFile(
        f"{cells.name}, line {cells.lines[at]}: expected a header and found numbers.", readings
    )
    if (
        header[0] != ""
        and looks_numeric(header[-1])
        and not looks_numeric(header[0])
        and header[0] in cells.column(0, at + 1)
    ):
        raise AmbiguousFile(ambiguity.cause, {"To read it as data, add": {"header_row": 0}})
    if header[0] == "" or not all(looks_numeric(cell) or is_blank(cell) for cell in header[1:]):
        return
    numbers = lenient_numbers(header if looks_numeric(header[0]) else header[1:])
    steps = np.diff(numbers)
    ordered = bool(np.all(steps > 0) or np.all(steps < 0))
    if looks_numeric(header[0]) and not ordered and at == 0:
        raise Headerless
    below = lenient_numbers([cell for row in cells.rows[at + 1 : at + 200] for cell in row[1:]])
    apart = not np.any((below >= numbers.min()) & (below <= numbers.max()))
    growths = np.diff(np.log(np.maximum(numbers, 1e-9)))
    regular = len(steps) > 1 and (np.all(steps == steps[0]) or np.allclose(growths, growths[0]))
    by_chance = len(steps) < 3 or all(is_ordered(row[1:]) for row in cells.rows[at + 1 : at + 4])
    whole = all(label(cell).isdigit() for cell in header[1:])
    if looks_numeric(header[0]) or not (whole and (apart or (ordered and (regular or not by_chance)))):
        raise ambiguity


class Headerless(Exception):
    """The first line holds numbers in no order, so the table has no header."""
