"""CSV output."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from lpa_jax.io.cells import escape

_SEPARATORS = frozenset(";\t\r")
"""At these, a spreadsheet may start a new cell or row inside a label that `csv` leaves unquoted."""


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table as CSV, with no text that a spreadsheet would run as a formula."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in (header, *rows):
        cells = [escape(cell) if isinstance(cell, str) else cell for cell in row]
        risky = any(isinstance(cell, str) and not _SEPARATORS.isdisjoint(cell) for cell in cells)
        (csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC) if risky else writer).writerow(
            cells
        )
    return out.getvalue()
