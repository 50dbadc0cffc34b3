"""The cells of a workbook, however it was written and however far its formats reach."""

import datetime
import re
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from lpa_jax import io
from lpa_jax.io.cells import read_cells
from lpa_jax.io.xlsx import Workbook

TABLE = [["x", "a", "b"], ["r", 1.5, 2.5], ["s", None, 4.5], ["t", 3.5, 6.25]]
ROWS = [["" if cell is None else cell for cell in row] for row in TABLE]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in TABLE:
        book.active.append(row)
    book.active["B3"].number_format = "0.00"
    return book


@pytest.fixture
def saved(tmp_path):
    def save(book, rewrite=lambda xml: xml):
        book.save(plain := tmp_path / "plain.xlsx")
        with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path := tmp_path / "t.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, rewrite(old.read(name).decode()) if name == SHEET else old.read(name))
        return path

    return save


def test_far_empty_cells_are_never_laid_out(book, saved):
    for row in (*range(1, 300), 2**20):
        book.active.cell(row, 16384).number_format = "0.00"
    opened = Workbook((path := saved(book)).read_bytes())
    assert len(list(opened.filled_cells(opened.sheets[0]))) == 11
    read = read_cells(path, None)
    assert (read.rows, read.widths) == (ROWS, [3] * 4)


def test_a_far_note_widens_no_row_and_a_far_value_is_named_by_its_column(book, saved):
    book.active["XFD2"] = "checked twice"
    assert max(read_cells(saved(book), None).widths) == 12
    assert io.read_table(saved(book)).columns == ("a", "b")
    book.active["XFD1"], book.active["XFC2"] = "notes", 7.5
    with pytest.raises(ValueError, match="column 16383 has a value but no header"):
        io.read_table(saved(book))


def test_without_a_header_empty_columns_are_unmeasured_ones(saved):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["Z2"] = 1.5, 2.5
    assert io.read_table(saved(book), io.Dialect(header_row=0, labels=("none",))).values.shape == (2, 26)


WRITERS = {
    "no places": lambda xml: re.sub(r' r="\w+"', "", xml),
    "a place only after a gap": lambda xml: re.sub(r' r="[AC]\d"', "", xml),
    "a prefix": lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
    "indented": lambda xml: xml.replace("><c", ">\n  <c"),
    "a wrong extent": lambda xml: xml.replace("A1:C4", "A1"),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_other_writers_sheets_read_the_same(writer, book, saved):
    assert read_cells(saved(book, WRITERS[writer]), None).rows == ROWS


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904], ids=["1900", "1904"])
@pytest.mark.parametrize("iso_dates", [False, True])
def test_each_kind_of_cell_reads_as_it_is_shown(epoch, iso_dates, saved):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    book.epoch, times = (
        epoch,
        [datetime.datetime(2026, 3, 2, 9), datetime.time(10, 42), datetime.timedelta(2)],
    )
    book.active.append([7, 12, 1e-9, True, " Zoë\xa0b ", "#N/A", *times])
    book.active["A1"].number_format = "000"
    assert read_cells(saved(book), None).rows == [
        ["007", "12", 1e-9, "True", "Zoë b", "#N/A", *map(str, times)]
    ]


def test_hidden_and_empty_sheets_are_passed_over_unless_named(book, saved):
    book.create_sheet("empty", 0)["C9"].number_format = "0.00"
    (hidden := book.create_sheet("hidden")).append(["other"])
    hidden.sheet_state = "hidden"
    assert read_cells(saved(book), None).rows == ROWS
    assert read_cells(saved(book), io.Dialect(sheet="Hidden")).rows == [["other"]]


def test_a_sheet_that_is_cut_short_is_refused(book, saved):
    with pytest.raises(ValueError, match="not a readable xlsx"):
        io.read_table(saved(book, lambda xml: xml.partition('<row r="4"')[0]))
