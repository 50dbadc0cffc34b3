"""No silent misread: a table is read as it was written, or refused with flags that work when pasted."""

import csv
import dataclasses
import itertools
import re
import shlex

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lpa_jax import io
from lpa_jax.io.listing import pivoted
from lpa_jax.io.sheets import read_sheets

NAN = np.nan
CASES = {
    "a long table with no header": ("a,x,5\na,y,3\nb,x,4\nb,y,1", "a b", "x y", [[5, 3], [4, 1]]),
    "two header lines": (",A,A,B,B\n,x,y,x,y\np,1,7,2,9", "p", "A|x A|y B|x B|y", [[1, 7, 2, 9]]),
    "settings in no order": (
        "mg,x,y\n3,1.52,2.11\n0.1,4.37,9.05\n1,2.28,7.19",
        "3 0.1 1",
        "x y",
        [[1.52, 2.11], [4.37, 9.05], [2.28, 7.19]],
    ),
    "numbers as labels": (
        "Judge ID,Wine ID,Mark\n7,1,2\n7,2,3\n7,3,9\n8,1,3\n8,2,5\n8,3,2",
        "7 8",
        "1 2 3",
        [[2, 3, 9], [3, 5, 2]],
    ),
    "an index": (
        ",site,crop,mass\n0,a,x,1.5\n1,a,y,2.5\n2,b,x,4\n3,b,y,9",
        "a b",
        "x y",
        [[1.5, 2.5], [4, 9]],
    ),
    "years": (
        "year,site,mass\n1931,a,1.5\n1931,b,2\n1932,a,4\n1932,b,9",
        "1931 1932",
        "a b",
        [[1.5, 2], [4, 9]],
    ),
    "three factors": (
        "a,b,c,y\np,u,k,1\np,v,k,5\nq,u,k,2\nq,u,l,7",
        "p q",
        "u|k v|k u|l",
        [[1, 5, NAN], [2, NAN, 7]],
    ),
    "doses": ("mg,x,y\n0.1,98,95\n0.3,90,82\n1,61,50", "0.1 0.3 1", "x y", [[98, 95], [90, 82], [61, 50]]),
    "margins by any name": (
        "s,x,y,Σ\na,1,7,8\nb,2,3,5\nc,6,2,8\nØ,3,4,7",
        "a b c",
        "x y",
        [[1, 7], [2, 3], [6, 2]],
    ),
    "rounded mean, then sd": (
        "s,x,y,z\na,1.1,70,5\nb,2.3,31,9\nc,6.1,22,2\nm,3.17,41,5.33\ns2,2.61,25.51,3.51",
        "a b c",
        "x y z",
        [[1.1, 70, 5], [2.3, 31, 9], [6.1, 22, 2]],
    ),
    "a total in a long table": (
        "row,column,value\na,x,1\na,y,7\nb,x,5\nb,y,3\nAll,x,6\nAll,y,10",
        "a b",
        "x y",
        [[1, 7], [5, 3]],
    ),
    "identifiers": ("drug,CID,x,y\na,2244,1.5,2\nb,1983,4,9", "a b", "x y", [[1.5, 2], [4, 9]]),
    "units": ("s,x,y\n,kg,t/ha\na,1.5,2\nb,4,9", "a b", "x y", [[1.5, 2], [4, 9]]),
    "units in a long table": ("row,column,value\n,,mg\na,x,1\na,y,2", "a", "x y", [[1, 2]]),
    "bounds": ("s,x,y\na,1,>100\nb,n.d.,7", "a b", "x y", [[1, NAN], [NAN, 7]]),
    "a column of nothing but bounds": ("s,x,y\na,1,>100\nb,4,n.d.", "a b", "x", [[1], [4]]),
    "a first row of marks": ("s,x,y\na,nd,nd\nb,4,9", "a b", "x y", [[NAN, NAN], [4, 9]]),
    "R's header": ('"x"\t"y"\n"a"\t1.5\t2\n"b"\t4\t9', "a b", "x y", [[1.5, 2], [4, 9]]),
    "no header": ("5.5 10 10\n3.5 10 7", "0 1", "0 1 2", [[5.5, 10, 10], [3.5, 10, 7]]),
    "notes beside": ("row,column,value,,\na,x,1,,\na,y,2,mean,1.5", "a", "x y", [[1, 2]]),
    "notes beside and below": (
        "s,x,y,,\na,1,2,,by Monday\nb,4,9,,3\n\nSource: plate 2",
        "a b",
        "x y",
        [[1, 2], [4, 9]],
    ),
    "controls": ("salt,oil,gain\na,x,1\na,,8\nb,x,4\nb,,9\na,y,2", "a b", "x y", [[1, 2], [4, NAN]]),
    "a plus and a comma in headers": (
        'Na+,"t, h",y\na,x,1\na,z,2\nb,x,4\nb,z,9',
        "a b",
        "x z",
        [[1, 2], [4, 9]],
    ),
}


def pasted(message):
    """The first advice in a message, as a `Dialect`."""
    words, fields = iter(shlex.split(re.search(r"add (--.*?)( — |$)", message)[1])), {}
    defaults = dataclasses.asdict(io.Dialect())
    for flag in words:
        name = flag[2:].replace("-", "_")
        value = True if defaults[name] is False else next(words)
        fields[name] = (
            tuple(*csv.reader([value]))
            if defaults[name] == ()
            else int(value)
            if name == "header_row"
            else value
        )
    return io.Dialect(**fields)


def read_as_advised(path):
    """The rows, the columns, the values, and whether that took advice."""
    try:
        listing, advised = read_sheets([path], None), False
    except ValueError as error:
        listing, advised = read_sheets([path], pasted(str(error))), True
    assert "was read as" in listing.notes[0]
    return *(" ".join(side.names) for side in listing.sides), pivoted(listing), advised


@pytest.mark.parametrize("case", CASES)
def test_a_kind_of_table_reads_right(case, tmp_path):
    text, rows, columns, values = CASES[case]
    (path := tmp_path / "t.csv").write_text(text, "utf-8")
    found = read_as_advised(path)
    assert found[:2] == (rows, columns)
    assert_allclose(found[2], values)


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_a_known_table_reads_right_in_a_random_ordinary_form(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    shape, often = rng.integers(3, 7, 2), lambda: rng.random() < 0.4
    values = rng.uniform(-20, 90, shape).round(rng.integers(1, 3))
    styles = "s{}", "Zoë-{}", "19{}0", "0{}"
    rows, columns = ([styles[rng.integers(4)]] * n for n in shape)
    rows, columns = ([style.format(i + 1) for i, style in enumerate(side)] for side in (rows, columns))
    if is_long := often():
        lines = [
            [r, c, v] for (r, c), v in zip(itertools.product(rows, columns), values.ravel(), strict=True)
        ]
        lines = [["variety", "field", "mass"], *lines]
        if often():
            lines = [[str(i - 1) if i else "", *line] for i, line in enumerate(lines)]
    else:
        lines = [["variety" * often(), *columns], *([r, *v] for r, v in zip(rows, values, strict=True))]
        if often():
            lines.append(["Z", *rng.choice([np.sum, np.mean])(values, axis=0).round(3)])
        if often():
            lines.insert(1, ["", *["(kg)"] * shape[1]])
    lines = [["Trial one"], []] * often() + lines
    path, delimiter = tmp_path_factory.mktemp("form") / "t", rng.choice([",", ";", "\t", "xlsx"])
    if delimiter == "xlsx":
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append([cell or None if isinstance(cell, str) else cell for cell in line])
        book.save(path)
    else:
        text = "\r\n".join(delimiter.join(map(str, line)) for line in lines)
        path.write_text(
            text.replace(".", ",") if delimiter == ";" else text, rng.choice(["utf-8", "utf-16", "cp1252"])
        )
    found = read_as_advised(path)
    assert found[:2] == (" ".join(rows), " ".join(columns)), is_long
    assert_allclose(found[2], values)


@pytest.mark.parametrize("seed", range(5))
def test_a_plain_wide_table_of_ratings_needs_no_flag(seed, tmp_path):
    ratings = np.random.default_rng(seed).integers(1, 6, (30, 8))
    lines = [",a,b,c,d,e,f,g,h", *(f"u{i}," + ",".join(map(str, row)) for i, row in enumerate(ratings))]
    (path := tmp_path / "t.csv").write_text("\n".join(lines))
    assert not read_as_advised(path)[3]


def test_a_formula_with_no_result_is_named(tmp_path):
    book = openpyxl.Workbook()
    for line in (["s", "x", "y"], ["a", 1, "=B2*2"], ["b", 2, "=B3*2"]):
        book.active.append(line)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match=r"'C2: =B2\*2' is a formula with no stored result"):
        io.read_table(tmp_path / "t.xlsx")


def test_sheets_join_under_the_first_tables_labels(tmp_path):
    table, sheet, copy = (tmp_path / name for name in "abc")
    table.write_text(",0.10,007\na,1,\nb,,\n")
    sheet.write_text("row,column,value\nA,7,5\nb,0.1,6\nb,7,\n")
    copy.write_text(sheet.read_text())
    joined = read_sheets([table, sheet, copy], None, "same")
    assert_allclose(np.sort(joined.values), [1, 5, 6, NAN])
    assert_allclose(pivoted(joined), [[1, 5], [6, NAN]])
    assert "count once" in joined.notes[-1]
