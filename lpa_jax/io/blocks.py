"""Notes above and below the block of a table, as instruments write them."""

import statistics

from lpa_jax.io.cells import Cell, Cells, looks_numeric
from lpa_jax.io.numbers import is_blank, is_truth, stands_for_a_value


def is_data(row: list[Cell]) -> bool:
    """Whether a row holds a number, or only placeholders for numbers."""
    rest = [cell for cell in row[1:] if not is_blank(cell)]
    marks = bool(rest) and row[0] != "" and (is_truth(rest[-1]) or all(map(stands_for_a_value, rest)))
    return marks or any(map(looks_numeric, rest))


def notes_above(cells: Cells, searched: int) -> int:
    """How many rows of settings, such as `Wavelength,600`, stand above a wider block of numbers."""
    rows = cells.rows[:searched]
    first_number = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    for at in range(first_number + 1, len(rows) - 1):
        header, above = rows[at], [row for row in rows[:at] if len(row) > 1]
        widths, wide = list(map(len, above)), [row for row in above if len(row) >= len(header)]
        if cells.lines[at] > cells.lines[at - 1] + 1:
            narrower = max(widths[0], statistics.median(widths)) < len(header) and all(map(is_data, wide))
        else:
            narrower = max(widths) < len(header) - 1 and cells.lines[at + 1] == cells.lines[at] + 1
        if not narrower or "" in header[1:]:
            continue
        below = rows[at + 1 :]
        reaches = any(len(row) >= len(header) and looks_numeric(row[len(header) - 1]) for row in below)
        if reaches and _numbers_in(below) > _numbers_in([row for row in above if row not in wide]):
            return at
    return 0


def _numbers_in(rows: list[list[Cell]]) -> int:
    return sum(looks_numeric(cell) for row in rows for cell in row[1:])


def end_of_block(cells: Cells, start: int, width: int, has_settings: bool) -> int:
    """The first row of the notes below the table, or the number of rows if there are none.

    Notes are set off by an empty line, and hold no values. If settings stand above the table, more may stand
    below.
    """
    rows, lines = cells.rows, cells.lines

    def is_note(row: list[Cell]) -> bool:
        values = any(stands_for_a_value(cell) or is_truth(cell) or is_blank(cell) for cell in row[1:] if cell)
        return len(row) == 1 or (len(row) < width and (not values or (has_settings and len(row) == 2)))

    last = next((i for i in reversed(range(start, len(rows))) if not is_note(rows[i])), len(rows) - 1)
    gap = next((i for i in range(last + 1, len(rows)) if lines[i] > lines[i - 1] + 1), None)
    unbroken = start <= last and lines[last] - lines[start] == last - start
    return gap if unbroken and gap is not None else len(rows)
