"""Parse cells as numbers, with the decimal mark settled once for the whole table."""

import math
import re
from collections.abc import Callable

import numpy as np

from lpa_jax.io.cells import Cell, Cells, key, label, looks_numeric
from lpa_jax.io.dialect import AmbiguousFile
from lpa_jax.io.text import Uncomputed

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null"}
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_MAX_BLANK_WORDS = 8
CENSORED = re.compile(r"[<>≤≥]=? ?[-−]?[\d.,]+.{0,8}")
WITH_UNIT = re.compile(r"[-+−~$€£ (]*[\d.,]*\d\)? ?(\D{1,5}|(±|\+/-) ?[\d.,]+|\([\d.,]+\))?")
MISSING = re.compile(
    r"(?i)[-–—.?*x]+|n[./]? ?[adqrt]\.?|bdl|[<>]? ?lo[dq]|trace|missing|failed|none|-?inf|#[a-z/0]+[!?]"
)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _BLANKS


def is_truth(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _TRUTHS


def is_another_number(cell: Cell) -> bool:
    """Whether it is a number other than 0 and 1."""
    return looks_numeric(cell) and label(cell) not in ("0", "1")


def truths_as_numbers(cells: Cells, values: list[Cell]) -> list[Cell]:
    """TRUE and yes as 1, FALSE and no as 0, unless they stand among other numbers or are declared blank."""
    distinct, declared = set(values), set(map(key, cells.dialect.blank))
    numbers = {cell: _TRUTHS[key(cell)] for cell in distinct if is_truth(cell) and key(cell) not in declared}
    if not numbers or any(map(is_another_number, distinct)):
        return values
    if (note := f"{cells.name}: TRUE and yes were read as 1, and FALSE and no as 0.") not in cells.notes:
        cells.notes.append(note)
    return [numbers.get(cell, cell) for cell in values]


def stands_for_a_value(cell: Cell) -> bool:
    """Whether a cell is a number, or what people write in place of one."""
    forms = CENSORED, WITH_UNIT, MISSING
    return (
        looks_numeric(cell)
        or isinstance(cell, Uncomputed)
        or any(form.fullmatch(str(cell)) for form in forms)
    )


def parse_numbers(cells: Cells, values: list[Cell], place: Callable[[int], str]) -> np.ndarray:
    """`values` as floats, with NaN for blanks. `place(i)` says where value i stands, for messages."""
    distinct, declared = list(dict.fromkeys(values)), set(map(key, cells.dialect.blank))
    blanks = {cell for cell in distinct if is_blank(cell) or (declared and key(cell) in declared)}
    distinct = [cell for cell in distinct if cell not in blanks]

    def about(cell: Cell) -> str:
        return f"{cells.name}, {place(values.index(cell))}: {str(cell)[:60]!r}"

    if words := [cell for cell in distinct if isinstance(cell, str) and not looks_numeric(cell)]:
        raise _not_numbers(words, about, alone=len(words) == len(distinct))
    decimal = cells.dialect.decimal or _decimal_mark(distinct, cells.delimiter, about)
    mark, group = re.escape(decimal), "[ '’" + ("," if decimal == "." else ".") + "]"
    form = re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?")
    ungroup = str.maketrans({decimal: ".", **dict.fromkeys(group[1:-1])})

    def number(cell: Cell) -> float:
        if not isinstance(cell, str):
            return cell
        if not form.fullmatch(text := cell.replace("−", "-")):
            raise ValueError(
                f"{about(cell)} is not a number with the decimal mark {decimal!r}; mend it, or use --decimal."
            )
        if math.isinf(value := float(text.translate(ungroup))):
            raise ValueError(f"{about(cell)} is too large a number; rescale the values.")
        return value

    known = {cell: number(cell) for cell in distinct} | dict.fromkeys(blanks, math.nan)
    return np.fromiter(map(known.__getitem__, values), float, len(values))


def _not_numbers(words: list[str], about: Callable[[Cell], str], alone: bool) -> ValueError:
    """The error for cells that are not numbers.

    If they stand `alone` in their table, it does not advise to count them as blank, since nothing would be
    left.
    """
    if formulas := [word for word in words if isinstance(word, Uncomputed)]:
        return ValueError(
            f"{about(formulas[0])} is a formula with no stored result; open the workbook and save it."
        )
    if bounds := [word for word in words if CENSORED.fullmatch(word)]:
        cause = (
            f"{about(bounds[0])} is not a number but a bound. Leaving such cells out biases the estimate, "
            "so best write the bound alone."
        )
    elif units := [word for word in words if WITH_UNIT.fullmatch(word)]:
        return ValueError(f"{about(units[0])} is not a number; write it with no unit or sign around it.")
    else:
        cause = f"{about(words[0])} is not a number; mend it or leave it blank."
    if alone or len(words) > _MAX_BLANK_WORDS:
        return ValueError(cause)
    return AmbiguousFile(cause, {"To count it as blank, add": {"blank": tuple(words)}})


def _decimal_mark(distinct: list[Cell], delimiter: str | None, about: Callable[[Cell], str]) -> str:
    votes, doubtful = {".": 0, ",": 0}, []
    for cell in distinct:
        if (
            isinstance(cell, str)
            and (at := max(cell.rfind("."), cell.rfind(","))) >= 0
            and looks_numeric(cell)
        ):
            if _MAYBE_THOUSANDS.fullmatch(cell):
                doubtful.append(cell)
            elif cell.count(cell[at]) == 1:
                votes[cell[at]] += 1
    if votes["."] or votes[","]:
        return max(votes, key=votes.__getitem__)
    usual = "," if delimiter == ";" else "."
    for cell in doubtful:
        if usual not in cell:
            marks = {f"If the decimal mark is {mark!r}, add": {"decimal": mark} for mark in ".,"}
            raise AmbiguousFile(f"{about(cell)} could hold a decimal mark or a thousands separator.", marks)
    return usual


def lenient_numbers(cells: list[Cell]) -> np.ndarray:
    """A lenient parse, with NaN for anything doubtful. It serves to judge a layout, and never gives data."""

    def number(cell: Cell) -> float:
        try:
            return float(str(cell).replace(",", "."))
        except ValueError:
            return math.nan

    return np.array(list(map(number, cells)))
