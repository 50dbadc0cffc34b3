"""The filled cells of an xlsx workbook.

openpyxl finds the sheets and reads the shared texts. Its own rows are padded to their last formatted cell,
which may lie 16,384 columns away, so the sheets are walked here.
"""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import coordinate_to_tuple, get_column_letter
from openpyxl.utils.datetime import from_excel, from_ISO8601
from openpyxl.xml.constants import ARC_STYLE, SHEET_MAIN_NS

from lpa_jax.io.text import Uncomputed, tidy

_ROW, _CELL, _VALUE, _FORMULA, _INLINE = (f"{{{SHEET_MAIN_NS}}}{tag}" for tag in ("row", "c", "v", "f", "is"))
_EMPTY_CELLS = re.compile(rb"<c [^<>]*+(?:(?<=/)>|></c>)(?=<c r=|</row>)")
"""Cells that have only a format, and whose place no later cell depends on. Cutting them saves parsing."""
_BLOCK = 2**16


class Sheet(NamedTuple):
    title: str
    is_visible: bool
    part: str


class _Format(NamedTuple):
    is_date: bool = False
    is_duration: bool = False
    width: int = 0
    """The digits to which a whole number is padded with zeros."""


class Workbook:
    def __init__(self, data: bytes) -> None:
        reader = ExcelReader(io.BytesIO(data), read_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        self._archive, self._texts, self._epoch = reader.archive, reader.shared_strings, reader.wb.epoch
        self.sheets = [
            Sheet(sheet.name, sheet.state == "visible", link.target)
            for sheet, link in reader.parser.find_sheets()
            if link.target in reader.valid_files and "chartsheet" not in link.Type
        ]
        self._formats = _formats(self._archive.read(ARC_STYLE)) if ARC_STYLE in reader.valid_files else {}
        # Writers that do not calculate store 0 for each formula, and ask for a calculation on loading.
        settings = self._archive.read(reader.parser.workbook_part_name)
        self._is_calculated = not re.search(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""", settings)

    def filled_cells(self, sheet: Sheet) -> Iterator[tuple[int, int, str | float]]:
        """The row, the column and the content of each. One with no stated place follows the one before."""
        row = 0
        for element in self._rows(sheet):
            row, column = int(float(element.get("r", row + 1))), 0
            for cell in element.iter(_CELL):
                column = coordinate_to_tuple(place)[1] if (place := cell.get("r")) else column + 1
                if len(cell) and (content := self._content(cell, row, column)) != "":
                    yield row, column, content

    def _rows(self, sheet: Sheet) -> Iterator[ElementTree.Element]:
        parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser()
        with self._archive.open(sheet.part) as source:
            while block := source.read(_BLOCK):
                parser.feed(_EMPTY_CELLS.sub(b"", block))
                for *_, element in parser.read_events():
                    if isinstance(element, ElementTree.Element) and element.tag == _ROW:
                        yield element
                        element.clear()
        parser.close()

    def _content(self, cell: ElementTree.Element, row: int, column: int) -> str | float:
        kind, stored = cell.get("t", "n"), cell.findtext(_VALUE)
        # A formula whose result is "" has the text type, and is a blank.
        formula = cell.findtext(_FORMULA) if kind == "n" else None
        if formula is not None and (not stored or (float(stored) == 0 and not self._is_calculated)):
            return Uncomputed(f"{get_column_letter(column)}{row}: ={formula}")
        if kind == "inlineStr" and (inline := cell.find(_INLINE)) is not None:
            return tidy(Text.from_tree(inline).content).strip()
        if not stored:
            return ""
        match kind:
            case "n":
                return self._number(stored, self._formats.get(int(cell.get("s") or 0), _Format()))
            case "s":
                return tidy(self._texts[int(stored)]).strip()
            case "b":
                return str(bool(int(stored)))
            case "d":
                return str(from_ISO8601(stored))
        return tidy(stored).strip()

    def _number(self, stored: str, shown: _Format) -> str | float:
        """A whole number is text, like a date, so that a label such as 007 keeps its zeros."""
        if shown.is_date:
            try:
                return str(from_excel(float(stored), self._epoch, timedelta=shown.is_duration))
            except (OverflowError, ValueError):
                return "#VALUE!"
        return float(stored) if re.search("[.eE]", stored) else str(int(stored)).zfill(shown.width)


def _formats(xml: bytes) -> dict[int, _Format]:
    """How numbers are shown in each style."""
    styles = ElementTree.fromstring(xml)
    own = {int(e.attrib["numFmtId"]): e.attrib["formatCode"] for e in styles.iterfind("{*}numFmts/{*}numFmt")}
    formats = {
        number: _Format(
            is_date_format(code), is_timedelta_format(code), len(code) if set(code) == {"0"} else 0
        )
        for number, code in (BUILTIN_FORMATS | own).items()
    }
    used = (int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {style: formats.get(number, _Format()) for style, number in enumerate(used)}
