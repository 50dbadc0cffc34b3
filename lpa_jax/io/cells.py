"""Read a CSV, TSV or xlsx file, or text under gzip, into rows of cells."""

import csv
import dataclasses
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

from lpa_jax._files import PathLike
from lpa_jax.io import usage
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.text import decode
from lpa_jax.io.workbook import read_sheet

TABLE_LIMIT = 200 * 10**6
"""The most bytes in a table, after unpacking."""

JOINT = "|"
"""The separator between the levels in a label that is made of several factors."""

Cell: TypeAlias = str | float
"""Text, or a number from a workbook, which no decimal mark can change."""

_NUMERIC = re.compile(r"[-+−]?(\d[\d., '’]*|[.,]\d+)([eE][-+−]?\d+)?")


@dataclasses.dataclass
class Cells:
    """The rows of a file that are not empty, each with its line number and without trailing blanks."""

    name: str
    dialect: Dialect
    rows: list[list[Cell]]
    lines: list[int]
    delimiter: str | None
    notes: list[str]
    widths: list[int] = dataclasses.field(default_factory=list)
    """The number of cells in each row, with its trailing blanks."""
    quoted: bool = False
    """Whether the text begins with a quote."""

    def column(self, position: int, start: int) -> list[Cell]:
        return [
            row[position] if position < len(row) else "" for row in itertools.islice(self.rows, start, None)
        ]


def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or _NUMERIC.fullmatch(cell) is not None


def check_size(path: Path, limit: int) -> None:
    """Refuse a missing, empty or oversized file without reading it."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file.")
    if not path.exists():
        raise ValueError(f"{path} does not exist; check the path.")
    size = path.stat().st_size
    if size <= limit and path.is_file() and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile:
            raise ValueError(f"{path} is damaged; save it again.") from None
    if size > limit:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB; use less."
        )


def read_cells(path: PathLike, dialect: Dialect | None) -> Cells:
    """The cells of a text table or a workbook, told apart by content and not by name."""
    path, dialect = Path(path), dialect or Dialect()
    check_size(path, TABLE_LIMIT)
    data, cells = _unpacked(path), Cells(str(path), dialect, [], [], None, [])
    usage.used("decimal", "header_row", "blank", "skip_unlabelled")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV.")
    numbered: Iterable[tuple[int, list[Any]]]
    if data.startswith(b"PK\x03\x04"):
        usage.used("sheet")
        numbered = enumerate(read_sheet(cells.name, data, dialect.sheet), 1)
    else:
        usage.used("encoding", "delimiter")
        numbered = _delimited(cells, decode(cells.name, data, dialect.encoding, cells.notes))
    for line, row in numbered:
        width = len(row)
        while row and row[-1] == "":
            row.pop()
        if row and line >= (dialect.header_row or 0):
            cells.rows.append(row)
            cells.lines.append(line)
            cells.widths.append(width)
    if not cells.rows:
        raise ValueError(f"{path} holds no table{' from --header-row on' if dialect.header_row else ''}.")
    if dialect.header_row == 0:
        _name_columns_by_number(cells)
    elif _lacks_its_corner(cells):
        cells.rows[0].insert(0, "")
        cells.widths[0] += 1
    return cells


def _unpacked(path: Path) -> bytes:
    """The bytes of a file, or those that it holds under gzip. No more than the limit is ever unpacked."""
    with open(path, "rb") as file:
        data = file.read(TABLE_LIMIT + 1)
    if data.startswith(b"\x1f\x8b") and len(data) <= TABLE_LIMIT:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(TABLE_LIMIT + 1)
        except (OSError, EOFError, zlib.error):
            raise ValueError(f"{path} is a damaged gzip file; get it again.") from None
        if data.startswith(b"PK\x03\x04"):  # Its own unpacked size would go unchecked.
            raise ValueError(f"{path} holds a workbook or an archive under gzip; unpack it first.")
    if len(data) > TABLE_LIMIT:
        raise ValueError(f"{path} holds more than the limit of {TABLE_LIMIT / 1e6:,.0f} MB; use less.")
    return data


def _name_columns_by_number(cells: Cells) -> None:
    width = max(map(len, cells.rows))
    cells.rows.insert(0, [str(j) for j in range(width)])
    cells.lines.insert(0, 0)
    cells.widths.insert(0, max(cells.widths))


def _lacks_its_corner(cells: Cells) -> bool:
    """Whether the header is one cell short, as when R writes row names.

    With unquoted commas that is not assumed, since the extra cell could be half of a decimal.
    """
    names = cells.column(0, 1)
    return (
        (cells.delimiter not in (None, ",") or cells.quoted)
        and len(cells.rows[0]) == cells.widths[0] > 1
        and set(cells.widths[1:]) == {cells.widths[0] + 1}
        and any(len(row) > cells.widths[0] for row in cells.rows)
        and len(set(names)) == len(names)
    )


def _delimited(cells: Cells, text: str) -> Any:
    """Yield the line number and the cells of each row of a text table."""
    delimiter, skipped = cells.dialect.delimiter, 0
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(\r\n?|\n)', text, re.IGNORECASE):
        delimiter, text, skipped = delimiter or declared[1], text[declared.end() :], 1
    cells.delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _guess_delimiter(text[: 2**18])
    reader, line, cells.quoted = _reader(text, cells.delimiter), 0, text.startswith('"')
    try:
        for row in reader:
            if reader.line_num > line + 1 and any(c.count(cells.delimiter) > 1 and "\n" in c for c in row):
                _check_quotes(text, cells.delimiter)
            yield line + 1 + skipped, [cell.strip() for cell in row]
            line = reader.line_num
        if text.count('"') % 2:
            _check_quotes(text, cells.delimiter)
    except csv.Error:
        raise ValueError(f"{cells.name}, near line {line + 1}: a quote is never closed; mend it.") from None


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _check_quotes(text: str, delimiter: str) -> None:
    """Raise `csv.Error` if an open quote has swallowed the lines after it."""
    for _ in _reader(re.sub(r'" +(?=[,;\t|\r\n])', '"', text), delimiter, strict=True):
        pass


def _guess_delimiter(text: str) -> str:
    """The delimiter that yields the most numbers and, among equals, splits the most lines."""

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = [row for row in itertools.islice(_reader(text, delimiter), 500) if len(row) > 1]
        except csv.Error:
            return 0, 0
        return sum(looks_numeric(cell.strip()) for row in rows for cell in row), len(rows)

    best = max("\t;,|", key=score)
    return best if score(best)[1] else " " if score(" ")[0] else ","


def key(header: Cell) -> str:
    """A header as it is compared: without regard to case or spacing."""
    return " ".join(label(header).casefold().split())


def label(cell: Cell) -> str:
    """A cell as a label, without the apostrophe that `escape` adds."""
    if not isinstance(cell, str):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escape(text: str) -> str:
    """A label that no spreadsheet runs as a formula, and that `label` reads back as itself."""
    return f"'{text}" if _FORMULA.match(text) else text
