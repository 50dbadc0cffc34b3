"""The public readers, on every form in which a table may be saved."""

import csv

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lpa_jax import io
from lpa_jax.io import limits
from lpa_jax.io.writing import csv_text

LONG = 'row,column,value\n007,NA,1.5\n007,"Zoë, b",-2\ncafé,NA,1250.25\ncafé,"Zoë, b",\n'
WIDE = ',NA,"Zoë, b"\n007,1.5,-2\ncafé,1250.25,\n'


FORMS = {
    "clean": lambda t: t.encode(),
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: rewritten(t, delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "windows-1252": lambda t: t.encode("cp1252"),
    "decomposed accents": lambda t: t.replace("é", "e\u0301").encode(),
    "decimal commas": lambda t: rewritten(t, delimiter=";").replace(".", ",").encode(),
    "thousands": lambda t: t.replace("1250.25", '"1,250.25"').encode(),
    "no-break spaces": lambda t: t.replace("1250", "1\xa0250").replace(", b", ",\xa0b").encode(),
    "declared separator": lambda t: ("sep=;\n" + rewritten(t, delimiter=";")).encode(),
    "header case and padding": lambda t: t.replace("row,column,value", " Row , COLUMN,Value ").encode(),
    "column order": lambda t: rewritten(t, lambda i, row: [*row[1:], row[0]]).encode(),
    "extra column": lambda t: rewritten(t, lambda i, row: [*row, "fine" if i else "notes"]).encode(),
    "all quoted": lambda t: rewritten(t, quote='"').encode(),
    "title": lambda t: ("Yields, week one\n\n" + t).encode(),
    "empty rows": lambda t: t.replace("\n", "\n,,\n\n").encode(),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").rstrip().encode(),
}


def rewritten(text, change=lambda i, row: row, delimiter=",", quote=""):
    rows = [change(i, row) for i, row in enumerate(csv.reader(text.splitlines()))]
    return "".join(
        delimiter.join(f'"{c}"' if quote or delimiter in c else c for c in row) + "\n" for row in rows
    )


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_is_the_sample(read):
    assert read.arms.labels == (("007", "café"), ("NA", "Zoë, b"))
    assert (read.samples.index.tolist(), read.samples.response.tolist(), read.skipped) == (
        [0, 1, 2],
        [1.5, -2, 1250.25],
        1,
    )


@pytest.mark.parametrize("layout", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form, layout, file):
    assert_is_the_sample(io.read_measurements(file(FORMS[form](layout))))


@pytest.mark.parametrize("layout", [LONG, WIDE], ids=["long", "wide"])
def test_a_workbook_reads_as_the_clean_file(layout, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["A title"])
    for row in csv.reader(layout.splitlines()):
        book.active.append([float(c) if c in ("1.5", "-2", "1250.25") else c or None for c in row])
    book.save(path)
    assert_is_the_sample(io.read_measurements(path))
    book.create_sheet("other").append(["x"])
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        io.read_measurements(path)
    assert_is_the_sample(io.read_measurements(path, dialect=io.Dialect(sheet="sheet")))


@pytest.mark.parametrize(
    ("content", "flag", "dialect", "row", "value"),
    [
        ('row,column,value\na,b,"1,234"\n', "--decimal", {"decimal": "."}, "a", 1234),
        ("row;column;value\na;b;1.234\n", "--decimal", {"decimal": "."}, "a", 1.234),
        (
            "row,column,value\nМосква,b,1\n".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
            "Москва",
            1,
        ),
        ("drug,dose,yield\na,b,3\na,c,4\n", "--columns", {"columns": ("Drug", "dose", "yield")}, "a", 3),
        ("k,b\n5,2\n6,3\n", "--labels", {"labels": ("k",)}, "5", 2),
        (",x,y\na,1,2\nb,3,4\nTotal,4,6\n", "--ignore", {"ignore": ("total",)}, "a", 1),
        ("t,0.5,1.5\na,2,3\n", "--header-row", {"header_row": 1}, "a", 2),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(content, flag, dialect, row, value, file):
    with pytest.raises(ValueError, match=flag):
        io.read_measurements(file(content))
    read = io.read_measurements(file(content), dialect=io.Dialect(**dialect))
    assert (read.arms.labels[0][0], read.samples.response[0]) == (row, value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",x,y\na,1,2\nb,3,oops\n", "line 3, row 'b', column 'y': 'oops' is not a number"),
        (",x,y\na,1,5%\nb,3,6%\n", "'5%' is not a number"),
        (",x,y\na,1,2\na,3,4\n", "'a' stands twice"),
        ("1.5,2,3\n4,5,6\n", "expected a header"),
        ("row,column,value\na,b,inf\n", "not a number"),
        ("row,column,value\na,b,1,5\n", "4 cells under 3 headers"),
        ('row,column,value\n"a,b,1\nc,d,2\n', "quote is never closed"),
        ("row,column,value\n,b,1\na,b,2\n", "row is blank"),
        ("row,column,value\na,b,\n", "no measurements"),
        ("arm,value\n0,1\n", "--arms"),
        ("row,column,value\né,b,1\n".encode() + b"\xe9,c,2\n", "mixes UTF-8"),
        ("", "no table"),
        (b"\x89PNG\x00\x01\x02" + bytes(range(1, 255)), "not a text table"),
    ],
)
def test_a_bad_file_is_explained(content, message, file):
    with pytest.raises(ValueError, match=message):
        io.read_measurements(file(content))


@pytest.mark.parametrize(
    "header", ["", "userId\tmovieId\trating\ttimestamp\n", "user_id:token\titem_id:token\trating:float\tt\n"]
)
def test_each_layout_of_movielens_is_read(header, file):
    read = io.read_measurements(file(header + "12\t7\t4\t900000001\n3\t7\t1\t900000002\n"))
    assert (read.arms.labels, read.samples.response.tolist()) == ((("12", "3"), ("7",)), [4, 1])


def test_oversized_files_are_refused_unread(file):
    with open(path := file(""), "wb") as sparse:
        sparse.truncate(limits.TABLE_LIMIT + 1)
    with pytest.raises(ValueError, match="limit is 200 MB"):
        io.read_table(path)


def test_array_files_are_read_and_never_unpickled(tmp_path):
    arms = np.arange(24.0).reshape(4, 2, 3)
    np.save(tmp_path / "a.npy", arms)
    np.savez(tmp_path / "a.npz", arms=arms, other=[1])
    scipy.io.savemat(tmp_path / "a.mat", {"arms": arms})
    for name in ("a.npy", "a.npz", "a.mat"):
        assert_array_equal(io.read_arms(tmp_path / name, dialect=io.Dialect(variable="arms")).arms, arms)
    with pytest.raises(ValueError, match="--variable"):
        io.read_array(tmp_path / "a.npz")
    np.save(tmp_path / "p.npy", np.array([{}]))
    np.savez(tmp_path / "p.npz", np.array([{}]))
    for name in ("p.npy", "p.npz"):
        with pytest.raises(ValueError, match="pickled"):
            io.read_array(tmp_path / name)


@given(st.lists(st.text("=+-@'\",;a1é", min_size=1, max_size=5), min_size=1, max_size=4, unique=True))
def test_written_labels_are_no_formulas_and_read_back(tmp_path_factory, labels):
    path = tmp_path_factory.mktemp("labels") / "plan.csv"
    path.write_text(
        text := csv_text(["row", "column", "value"], [(label, "c", 1) for label in labels]), "utf-8"
    )
    assert not any(cell[0] in "=+-@" for row in csv.reader(text.splitlines()) for cell in row)
    assert io.read_measurements(path).arms.labels[0] == tuple(labels)
