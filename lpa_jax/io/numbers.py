"""From cells to numbers, with the decimal mark settled once for the whole table."""

import math
import re
from collections.abc import Callable

import numpy as np

from lpa_jax.io.cells import Cell, Cells, looks_numeric

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null"}
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _BLANKS


def parse_numbers(cells: Cells, values: list[Cell], place: Callable[[int], str]) -> np.ndarray:
    """`values` as floats, with NaN for blanks. `place(i)` says where value i stands, for messages."""
    distinct = list(dict.fromkeys(values))

    def refuse(cell: Cell, why: str) -> ValueError:
        return ValueError(f"{cells.name}, {place(values.index(cell))}: {str(cell)[:60]!r} {why}")

    decimal = cells.dialect.decimal or _decimal_mark(distinct, cells.delimiter, refuse)
    mark, group = re.escape(decimal), "[ '’" + ("," if decimal == "." else ".") + "]"
    form = re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?")
    ungroup = str.maketrans({decimal: ".", **dict.fromkeys(group[1:-1])})

    def number(cell: Cell) -> float:
        if not isinstance(cell, str) or is_blank(cell):
            return math.nan if isinstance(cell, str) else cell
        text = cell.replace("−", "-")
        if not form.fullmatch(text):
            if looks_numeric(cell):
                raise refuse(
                    cell, f"is not a number with the decimal mark {decimal!r}; mend it, or use --decimal."
                )
            raise refuse(cell, "is not a number; mend it or leave it blank.")
        if math.isinf(value := float(text.translate(ungroup))):
            raise refuse(cell, "is too large a number; rescale the values.")
        return value

    known = {cell: number(cell) for cell in distinct}
    return np.fromiter(map(known.__getitem__, values), float, len(values))


def _decimal_mark(
    distinct: list[Cell], delimiter: str | None, refuse: Callable[[Cell, str], ValueError]
) -> str:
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
            raise refuse(
                cell, "could hold a decimal mark or a thousands separator; say which with --decimal."
            )
    return usual
