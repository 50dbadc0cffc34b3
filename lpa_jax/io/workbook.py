"""Choose a workbook's sheet, and lay its filled cells out in rows."""

import contextlib
import warnings
from collections.abc import Iterator

from lpa_jax.io.dialect import AmbiguousFile, Dialect
from lpa_jax.io.limits import check_cells

_Filled = dict[int, dict[int, str | float]]
"""The filled cells by their row and then their column, both counted from 1."""
_WIDEST_GAP = 8
"""A longer run of empty columns is cut to this, so that a far note does not widen every row."""


def read_sheet(name: str, data: bytes, dialect: Dialect) -> tuple[dict[int, list[str | float]], list[int]]:
    """The rows that are not empty by their line, and each of their columns' number in the sheet."""
    filled = _chosen_sheet(name, data, dialect.sheet)
    columns = [0]
    for column in sorted(set().union(*filled.values())):
        # In a table with no header, an empty column is one that is not yet measured.
        first = 0 if dialect.header_row == 0 else column - _WIDEST_GAP
        columns += range(max(columns[-1] + 1, first), column + 1)
    del columns[0]
    check_cells(name, len(filled) - 1, len(columns) - 1)

    position, rows = {column: j for j, column in enumerate(columns)}, {}
    for line, cells in sorted(filled.items()):
        row: list[str | float] = [""] * (position[max(cells)] + 1)
        for column, content in cells.items():
            row[position[column]] = content
        rows[line] = row
    return rows, columns


def _chosen_sheet(name: str, data: bytes, wanted: str | None) -> _Filled:
    """The sheet that is named, or else the only visible one that is not empty."""
    from lpa_jax.io.xlsx import Workbook

    with _readable(name):
        book = Workbook(data)
        if wanted is None:
            meant = [sheet for sheet in book.sheets if sheet.is_visible]
        else:
            meant = [
                sheet for sheet in book.sheets if sheet.title.casefold().split() == wanted.casefold().split()
            ]
        sheets = [sheet for sheet in meant if any(book.filled_cells(sheet))]
    if len(sheets) > 1 or (not sheets and wanted):
        choices = {
            f"For {sheet.title!r}, add": {"sheet": sheet.title} for sheet in (sheets or book.sheets)[:6]
        }
        raise AmbiguousFile(
            f"{name} has the sheets {', '.join(each.title for each in book.sheets)}.", choices
        )
    filled: _Filled = {}
    with _readable(name):
        for row, column, content in book.filled_cells(sheets[0]) if sheets else ():
            filled.setdefault(row, {})[column] = content
    return filled


@contextlib.contextmanager
def _readable(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception:  # The zip and XML readers raise many kinds of error on a damaged file.
        raise ValueError(f"{name} is not a readable xlsx workbook; save it again as xlsx or CSV.") from None
