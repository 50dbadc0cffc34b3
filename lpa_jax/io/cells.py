"""From a CSV, TSV or xlsx file to rows of cells: size, encoding, delimiter and sheet."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

from lpa_jax._files import PathLike

TABLE_LIMIT = 200 * 10**6
"""The most bytes in a table, after unpacking."""

Cell: TypeAlias = str | float
"""Text, or a number from a workbook, which no decimal mark can change."""

_NUMERIC = re.compile(r"[-+−]?(\d[\d., '’]*|[.,]\d+)([eE][-+−]?\d+)?")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dialect:
    """What to assume where a file is ambiguous. Each field is the command's flag of the same name.

    Attributes:
        encoding: A Python codec name, such as "cp1251".
        delimiter: One character, or "tab".
        decimal: "." or ",".
        sheet: The name of a workbook's sheet.
        header_row: The line of the header, counting from 1.
        columns: The headers that stand for `arm,value` or `row,column,value`.
        labels: Headers that may name a wide table's label column, or "none".
        ignore: Labels of a wide table's columns or rows to leave out.
        variable: The array to take from an `.npz` or `.mat` file.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    variable: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'--decimal must be "." or ",", not {self.decimal!r}.')
        if self.delimiter not in (None, "tab", "\\t") and len(self.delimiter or "") != 1:
            raise ValueError(f'--delimiter must be one character or "tab", not {self.delimiter!r}.')
        if len(self.columns) not in (0, 2, 3):
            raise ValueError("--columns takes two headers (arm,value) or three (row,column,value).")


@dataclasses.dataclass
class Cells:
    """The rows of a file that are not empty, each with its line number and without trailing blanks."""

    name: str
    dialect: Dialect
    rows: list[list[Cell]]
    lines: list[int]
    delimiter: str | None
    notes: list[str]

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
    with open(path, "rb") as file:
        data = file.read(TABLE_LIMIT + 1)
    if len(data) > TABLE_LIMIT:
        raise ValueError(f"{path} holds more than the limit of {TABLE_LIMIT / 1e6:,.0f} MB; use less.")
    cells = Cells(str(path), dialect, [], [], None, [])
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV.")
    numbered = (
        _workbook(cells, data) if data.startswith(b"PK\x03\x04") else _delimited(cells, _decode(cells, data))
    )
    for line, row in numbered:
        while row and row[-1] == "":
            row.pop()
        if row and line >= (dialect.header_row or 0):
            cells.rows.append(row)
            cells.lines.append(line)
    if not cells.rows:
        raise ValueError(f"{path} holds no table{' from --header-row on' if dialect.header_row else ''}.")
    return cells


def _decode(cells: Cells, data: bytes) -> str:
    marks = [
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
        ((codecs.BOM_UTF8,), "utf-8"),
    ]
    encoding = next((name for mark, name in marks if data.startswith(mark)), cells.dialect.encoding)
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and max(even, odd) > min(len(data), 2000) / 8:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding; try utf-8 or cp1252.") from None
    except UnicodeError:
        text = _code_page(cells, data, encoding)
    if "\0" in text:
        raise ValueError(f"{cells.name} is not a text table; use CSV, TSV or xlsx.")
    return _tidy(text.replace("\ufeff", "").rstrip("\x1a"))


def _tidy(text: str) -> str:
    """One spelling for text that looks the same: composed accents, and plain spaces."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ")


def _code_page(cells: Cells, data: bytes, failed: str | None) -> str:
    """Windows-1252, if the text reads as Western European in it: accents are letters, seldom in runs."""
    if b"\0" in data and failed is None:
        return "\0"
    text = data.decode("cp1252", errors="replace")
    if failed is None and re.search(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]", data):
        raise ValueError(f"{cells.name} mixes UTF-8 with another encoding; save it again, or use --encoding.")
    odd = re.search(r"\ufffd|[^\x00-\x7f]{4}|[A-Za-z][\x80-\x9f£¥³¹¿ˆ‚„†‡‰‹›˜][A-Za-z]|[a-z][ŠŽŸ]", text)
    if failed is not None or odd:
        raise ValueError(
            f"{cells.name} is not in {failed or 'UTF-8 or Windows-1252'}; name its encoding with --encoding, "
            "such as cp1250, cp1251, shift_jis or mac_roman."
        )
    cells.notes.append(
        f"{cells.name} is not UTF-8 and was read as Windows-1252; if labels look wrong, use --encoding."
    )
    return text


def _delimited(cells: Cells, text: str) -> Any:
    delimiter, skipped = cells.dialect.delimiter, 0
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(\r\n?|\n)', text, re.IGNORECASE):
        delimiter, text, skipped = delimiter or declared[1], text[declared.end() :], 1
    cells.delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _guess_delimiter(text[: 2**18])
    reader, line = _reader(text, cells.delimiter), 0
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
    """The one that yields the most numbers, and then splits the most lines."""

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = [row for row in itertools.islice(_reader(text, delimiter), 500) if len(row) > 1]
        except csv.Error:
            return 0, 0
        return sum(looks_numeric(cell.strip()) for row in rows for cell in row), len(rows)

    best = max("\t;,|", key=score)
    return best if score(best)[1] else " " if score(" ")[0] else ","


def _workbook(cells: Cells, data: bytes) -> list[tuple[int, list[Cell]]]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                wanted = cells.dialect.sheet
                if sheet.sheet_state == "visible" if wanted is None else key(sheet.title) == key(wanted):
                    sheet.reset_dimensions()  # some writers record a wrong extent
                    rows = [[_from_workbook(cell) for cell in row] for row in sheet.iter_rows()]
                    if any(cell != "" for row in rows for cell in row):
                        sheets[sheet.title] = rows
    except Exception:  # openpyxl lets the errors of its zip and XML readers through
        raise ValueError(
            f"{cells.name} is not a readable xlsx workbook; save it again as xlsx or CSV."
        ) from None
    if len(sheets) > 1 or (not sheets and cells.dialect.sheet):
        raise ValueError(
            f"{cells.name} has the sheets {', '.join(book.sheetnames)}; choose one with --sheet."
        )
    return list(enumerate(next(iter(sheets.values()), []), 1))


def _from_workbook(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else _tidy(str(value)).strip()
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # the label 007, as the sheet shows it
    return str(value) if isinstance(value, int) else value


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
