"""Whether replacing a file could erase measurements."""

import codecs
import re
from pathlib import Path

from lpa_jax.io.cells import looks_numeric, read_cells
from lpa_jax.io.layout import names_trials


def may_hold_measurements(path: Path, matrix_allowed: bool) -> bool:
    """False only for a file with no numbers, an unfilled sheet, or a matrix that `--out` wrote."""
    try:
        cells = read_cells(path, None)
    except ValueError:
        return bool(path.read_bytes().strip())
    header, body = cells.rows[0], cells.rows[1:]
    if not any(looks_numeric(cell) for row in cells.rows for cell in row):
        return False
    with open(path, "rb") as file:
        ours = file.read(3) == codecs.BOM_UTF8
    if header[0] == "":
        whole = all(len(row) == len(header) and all(map(_is_entry, row[1:])) for row in body)
        return not (matrix_allowed and ours and whole)
    last = len(header) - 1
    unfilled = all(len(row) <= last for row in body) and (ours or header[last] == "value")
    # A label that is a number stands on every line. A column that is filled in here and there does not.
    # The trials of a sheet stand before its values, and are blank too.
    labels = (last, last - 1) if last > 1 and names_trials(str(header[last - 1])) else (last,)
    return not (unfilled and any(all(len(row) == n and "" not in row for row in body) for n in labels))


def _is_entry(cell: str | float) -> bool:
    """A real number, or a complex one as Python writes it."""
    return looks_numeric(cell) or bool(re.fullmatch(r"\(?[-+.\de]+j\)?", str(cell)))
