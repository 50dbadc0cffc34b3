"""Files as instruments, logs and spreadsheets write them, and the advice for those in doubt."""

import gzip
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from lpa_jax import io
from lpa_jax.io import limits
from lpa_jax.io.dialect import FamilyDialect
from lpa_jax.io.listing import pivoted
from lpa_jax.io.sheets import read_sheets

BLOCK = "<>,1,2,3\nA,0.1,0.2,0.4\nB,0.3,0.9,0.5\n"
SEEDS = "plate,seed,extract,germ,{}\n" + "".join(
    f"{k + 1},{'AB'[k // 4]},{['bean', 'pea'][k // 2 % 2]},{germ},{n}\n"
    for k, (germ, n) in enumerate(
        zip([7, 12, 32, 23, 37, 3, 28, 11], [49, 52, 74, 29, 61, 42, 63, 44], strict=True)
    )
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*texts, dialect=None):
    for number, text in enumerate(texts):
        Path(f"{number}.csv").write_text(text, "utf-8")
    return read_sheets([f"{number}.csv" for number in range(len(texts))], dialect)


def advice(text, dialect=None):
    with pytest.raises(ValueError) as caught:
        read(text, dialect=dialect)
    return [shlex.split(flags) for flags in re.findall(r"add (--.*?)(?: — |$)", str(caught.value))]


@pytest.mark.parametrize(("yes", "no"), [("TRUE", "FALSE"), ("True", "False"), ("yes", "No"), ("yes", "0")])
def test_true_and_yes_are_read_as_clicks(yes, no):
    long = f"row,column,value\na,x,{yes}\na,y,{no}\nb,x,{no}\nb,y,\n"
    for text in (long, f"user,x,y\na,{yes},{no}\nb,{no},\n"):
        assert_array_equal(pivoted(read(text)), [[1, 0], [0, np.nan]])
    assert advice(long.replace("row,column,value", "ad,slot,hit"))[0] == ["--columns", "ad,slot,hit"]


def test_yes_and_no_among_measurements_are_not_numbers():
    assert read("seed,x,y,watered\na,1.5,2,yes\nb,4,9,no\n").sides[1].names == ("x", "y")
    assert advice("row,column,value\na,x,2.5\na,y,no\n") == [["--blank", "no"]]


@pytest.mark.parametrize("family", [None, "gaussian", "bernoulli"])
def test_a_column_that_happens_to_be_called_trials_is_left_alone(family):
    listing = read(
        "row,column,value,trials\na,x,1,autumn\na,y,0,spring\n", dialect=FamilyDialect(family=family)
    )
    assert listing.trials is None and "Not used: trials" in listing.notes[0]


def test_trials_are_read_beside_successes_and_a_line_with_none_is_no_measurement():
    text = "row,column,successes,trials\na,x,1,8\na,y,0,0\n"
    assert_array_equal(read(text, dialect=FamilyDialect()).values, [1, np.nan])
    assert io.read_measurements("0.csv").trials.tolist() == [8, 0]
    with pytest.raises(ValueError, match=r"1\.csv has none"):
        read(text, "row,column,value\na,y,5\n")


def test_a_chance_average_gets_a_note_and_a_real_one_a_refusal():
    assert "'C' is the average" in read("p,x,y,z\nA,1,2,3\nB,3,4,5\nC,2,3,4\n").notes[1]
    assert advice("p,x,y,z\nA,11,72,3\nB,33,40,95\nC,22,56,49\n")[0] == ["--ignore", "C"]
    assert advice("p,x,y,z\nA,1,2,3\nB,3,4,5\nMean,2,3,4\n")[0] == ["--ignore", "Mean"]


@pytest.mark.parametrize(
    "above",
    [
        "Reader,2,,\nDate,2026-03-02,,\nMode,Absorbance,,\nWavelength,600,,\n,,,\n",
        "Mode,Absorbance\nWavelength,600\n",
        "Mode,Absorbance\nFlashes,25\nFilters,600,610,620\n\n",
    ],
)
@pytest.mark.parametrize("below", ["", "\nEnd time,10:42,,\n", "\nTemperature,25.1\nOperator,AB\n"])
def test_an_instruments_notes_are_left_out(above, below):
    listing = read(above + BLOCK + below)
    assert_array_equal(pivoted(listing), [[0.1, 0.2, 0.4], [0.3, 0.9, 0.5]])
    assert "notes above" in listing.notes[1]


def test_where_settings_hide_the_header_the_advice_leads_to_the_block():
    text = "Reader,two\nMode,light\nFlashes,25\n\n" + BLOCK.replace("\n", ",,late\n").replace(
        ",,late", ",,note", 1
    )
    assert advice(text) == [["--header-row", "5"]]


def test_notes_below_a_long_table_are_no_candidates_but_a_short_row_of_a_wide_one_is_data():
    assert read("row,column,value\na,x,1\na,y,2\n\nEnd time,10:42\n").sides[0].names == ("a",)
    assert read(BLOCK + "\nC,0.7\n").sides[0].names == ("A", "B", "C")


@pytest.mark.parametrize("twin", ["green.", "Green", "ｇreen", "gr-een"])
def test_labels_that_are_nearly_equal_are_noted(twin):
    for text in (f"row,column,value\nRed,x,1\nred,x,2\ngreen,x,5\n{twin},x,9\n", f",x\ngreen,5\n{twin},9\n"):
        assert f"'green' and {twin!r} count as different" in " ".join(read(text).notes)
    assert len(read("row,column,value\nd1.5,A+,1\nd15,A-,2\n").notes) == 1


def test_gzip_is_read_within_the_same_limit(monkeypatch):
    Path("t.csv.gz").write_bytes(packed := gzip.compress((BLOCK + "\n" * 9000).encode()))
    assert io.read_table("t.csv.gz").rows == ("A", "B")
    Path("cut.csv.gz").write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="damaged gzip"):
        io.read_table("cut.csv.gz")
    monkeypatch.setattr(limits, "TABLE_LIMIT", 5000)
    with pytest.raises(ValueError, match="more than the limit"):
        io.read_table("t.csv.gz")


@pytest.mark.parametrize("calculated", [False, True])
def test_a_formula_stored_as_zero_counts_only_if_it_was_calculated(calculated):
    book = openpyxl.Workbook()
    for line in (["s", "x", "y"], ["a", 0, "=B2*2"], ["b", 2, 7]):
        book.active.append(line)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for name in old.namelist():
            part = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", old.read(name))
            new.writestr(name, part.replace(b'fullCalcOnLoad="1"', b"") if calculated else part)
    if calculated:
        assert io.read_table("t.xlsx").values.tolist() == [[0, 0], [2, 7]]
    else:
        with pytest.raises(ValueError, match="C2: =B2"):
            io.read_table("t.xlsx")


@pytest.mark.parametrize("header", ["n", "sown"])
@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_advice_never_makes_the_trials_the_value(family, header):
    text, columns = SEEDS.format(header), ["--columns", "seed,extract,germ"]
    offered = advice(text, FamilyDialect(family=family))
    assert offered[0] == [*columns, "--trials", header] and all(each[:2] == columns for each in offered)
    assert advice(text, FamilyDialect(family=family, trials=header)) == [columns]


def test_advice_adds_the_family_or_the_trials_that_are_missing():
    text, columns = SEEDS.format("n"), ("seed", "extract", "germ")
    assert advice(text, FamilyDialect(family="gaussian"))[0][2:] == ["--trials", "n", "--family", "bernoulli"]
    assert advice(text, FamilyDialect(family="bernoulli", columns=columns)) == [["--trials", "n"]]


@pytest.mark.parametrize(
    "text",
    ["row,column,value\na,x,good\na,y,bad\n", "s,x,y\na,1,oops\nb,3,4\nc,1e999,2\n"],
    ids=["all", "fails"],
)
def test_advice_that_blanks_everything_or_does_not_work_is_not_given(text):
    assert advice(text) == []


def test_only_the_blank_cells_of_a_later_batch_are_pending():
    table, batch = "row,column,value\na,x,1.2345\na,y,\nb,x,\nb,y,\n", "row,column,value\na,y,4\nb,x,\nc,x,\n"
    assert read(table, batch).pending == {(1, 0)}
    assert (
        read(table, table.replace("a,y,", "a,y,4")).pending
        == read(table, ",x,y\na,1.2345,4\nb,,\n").pending
        == set()
    )


def test_a_second_log_of_clicks_is_no_copy():
    log = "row,column,value\n" + "a,x,1\na,x,0\n" * 6
    assert len(read(log, "row,column,value\na,x,0\na,x,1\n").values) == 14
    assert len(read(log, log).values) == 12
