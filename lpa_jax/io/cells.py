"""Read a CSV, TSV or xlsx file, or text under gzip, into rows of cells."""

import csv
import dataclasses
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from lpa_jax._files import PathLike
from lpa_jax.io import limits, usage
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.text import decode
from lpa_jax.io.workbook import read_sheet

JOINT = "|"
"""The separator between the levels in a label that is made of several factors."""

Cell: TypeAlias = str | float
"""Text, or a number from a workbook, which no decimal mark can change."""

_NUMERIC = re.compile(r"[-+−]?(\d[\d., '’]*|[.,]\d+)([eE][-+−]?\d+)?")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[^\S\r\n]*(\r\n?|\n)', re.IGNORECASE)
_ZIP, _BLOCK = b"PK\x03\x04", 2**18
_SAMPLE = 2**18
"""The delimiter is guessed from this many characters."""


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
    column_numbers: list[int] | None = None
    """For a workbook, each column's number in the sheet."""

    def number_of(self, position: int) -> int:
        """The number of a column, counting from 1, as the user sees it."""
        return position + 1 if self.column_numbers is None else self.column_numbers[position]

    def column(self, position: int, start: int) -> list[Cell]:
        return [
            row[position] if position < len(row) else "" for row in itertools.islice(self.rows, start, None)
        ]


def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or _NUMERIC.fullmatch(cell) is not None


def read_cells(path: PathLike, dialect: Dialect | None) -> Cells:
    """The cells of a text table or a workbook, told apart by content and not by name."""
    path, dialect = Path(path), dialect or Dialect()
    limits.check_size(path, limits.TABLE_LIMIT)
    data, cells = _unpacked(path, dialect.delimiter), Cells(str(path), dialect, [], [], None, [])
    usage.used("decimal", "header_row", "blank", "skip_unlabelled")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV.")
    numbered: Iterable[tuple[int, list[Any]]]
    if data.startswith(_ZIP):
        usage.used("sheet")
        rows, cells.column_numbers = read_sheet(cells.name, data, dialect)
        numbered = rows.items()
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


def check_limits(path: Path, delimiter: str | None) -> None:
    """Refuse a table that `read_cells` would refuse for its size, and parse nothing."""
    limits.check_size(path, limits.TABLE_LIMIT)
    _unpacked(path, delimiter)


def _unpacked(path: Path, delimiter: str | None) -> bytes:
    """The bytes of a file, or those that it holds under gzip. Reading stops at the first limit passed."""
    blocks = _blocks(path)
    start = list(itertools.islice(blocks, 3))
    if len(start) == 3 and not start[0].startswith(_ZIP):
        # Delimiters are ASCII, so they can be found and counted before the text is decoded.
        sample = b"".join(start)[: _SAMPLE // 4].replace(b"\0", b"").decode("ascii", errors="ignore")
        body = itertools.chain(start[1:], blocks)
        return start[0] + b"".join(limits.text_within_limit(str(path), body, _delimiter(sample, delimiter)))
    return b"".join([*start, *blocks])


def _blocks(path: Path) -> Iterator[bytes]:
    """The first line, and then blocks that end with a line, unless that is very long."""
    with open(path, "rb") as file:
        is_packed = file.peek().startswith(b"\x1f\x8b")
        source = gzip.GzipFile(fileobj=file) if is_packed else file
        try:
            block, size = source.readline(_BLOCK), 0
            if is_packed and block.startswith(_ZIP):  # Its own unpacked size would go unchecked.
                raise ValueError(f"{path} holds a workbook or an archive under gzip; unpack it first.")
            while block:
                if (size := size + len(block)) > limits.TABLE_LIMIT:
                    limit = f"{limits.TABLE_LIMIT / 1e6:,.0f} MB"
                    raise ValueError(f"{path} holds more than the limit of {limit}; use less.")
                yield block
                block = source.read(_BLOCK) + source.readline(_BLOCK)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise ValueError(f"{path} is a damaged gzip file; get it again.") from None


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
    cells.delimiter, skipped = _delimiter(text, cells.dialect.delimiter), 0
    if declared := _DECLARED_DELIMITER.match(text):
        text, skipped = text[declared.end() :], 1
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


def _delimiter(text: str, given: str | None) -> str:
    """The delimiter that is given, or else declared in the first line, or else guessed."""
    if given is not None:
        return "\t" if given in ("tab", "\\t") else given
    return declared[1] if (declared := _DECLARED_DELIMITER.match(text)) else _guess_delimiter(text[:_SAMPLE])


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
