"""A file past a limit is refused before it is parsed, and one at the limit is read."""

import gzip
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io

from lpa_jax import io
from lpa_jax.io import cells, limits


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_limit(monkeypatch):
    """A limit of 600 cells, and blocks so short that such a table has many."""
    monkeypatch.setattr(limits, "MAX_CELLS", 600)
    monkeypatch.setattr(cells, "_BLOCK", 256)


@pytest.fixture
def forbid(monkeypatch):
    return lambda target: monkeypatch.setattr(target, lambda *_, **__: pytest.fail(f"{target} was called"))


def table(rows, columns=20, delimiter=",", value="1", end="\n"):
    header = delimiter.join(["seed", *(f"c{j}" for j in range(columns))])
    return end.join([header, *(delimiter.join([f"r{i}", *[value] * columns]) for i in range(rows)), ""])


FORMS = {
    "commas": lambda rows: table(rows).encode(),
    "gzip": lambda rows: gzip.compress(table(rows).encode()),
    "decimal commas": lambda rows: table(rows, delimiter=";", value="1,5", end="\r\n").encode(),
    "quoted commas": lambda rows: table(rows, value='"1,5"').encode(),
    "aligned": lambda rows: table(rows, delimiter="   ").encode(),
    "utf-16": lambda rows: table(rows, delimiter="\t").encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_is_read_up_to_the_limit_and_not_parsed_past_it(form, small_limit, forbid):
    Path("t").write_bytes(FORMS[form](30))
    assert io.read_table("t").values.shape == (30, 20)
    Path("t").write_bytes(FORMS[form](31))
    forbid("lpa_jax.io.cells.decode")
    with pytest.raises(ValueError, match="limit of 600 cells"):
        io.read_table("t")


@pytest.mark.parametrize("text", ["1\n" * 700, "\r" * 2000, "1," * 2000, "a,b,1\n" * 400], ids=len)
def test_cells_count_in_any_layout(text, small_limit, forbid):
    Path("t").write_bytes(text.encode())
    forbid("lpa_jax.io.cells.decode")
    with pytest.raises(ValueError, match="limit of 600 cells"):
        io.read_measurements("t")


def test_a_small_gzip_of_81_million_cells_is_not_parsed(forbid):
    header, line = table(1, 9000).encode().splitlines(keepends=True)
    Path("t.csv.gz").write_bytes(gzip.compress(header) + gzip.compress(line * 100) * 90)
    forbid("lpa_jax.io.cells.decode")
    with pytest.raises(ValueError, match="limit of 50,000,000 cells"):
        io.read_table("t.csv.gz")


SAVERS = {
    "t.npy": np.save,
    "t.npz": np.savez_compressed,
    "t.mat": lambda path, array: scipy.io.savemat(path, {"a": array}, do_compression=True),
}


@pytest.mark.parametrize("name", SAVERS)
def test_an_array_is_judged_by_its_header(name, small_limit, forbid, monkeypatch):
    SAVERS[name](name, np.ones((30, 20), np.int8))
    assert io.read_table(name).values.sum() == 600
    forbid("numpy.load"), forbid("scipy.io.loadmat")
    SAVERS[name](name, np.ones((31, 20), np.int8))
    with pytest.raises(ValueError, match="limit is 600 cells"):
        io.read_table(name)
    with pytest.raises(ValueError, match=r"\(K, d1, d2\)"):
        io.read_arms(name)
    monkeypatch.setattr(limits, "ARRAY_LIMIT", 2000)
    with pytest.raises(ValueError, match="the limit is"):
        io.read_array(name)


def test_a_matlab_structure_is_not_unpacked(forbid):
    scipy.io.savemat("t.mat", {"a": {"inner": np.ones((2, 2))}})
    forbid("scipy.io.loadmat")
    with pytest.raises(ValueError, match="does not hold real numbers"):
        io.read_array("t.mat")


def test_a_workbook_whose_few_cells_span_too_many_is_refused(small_limit):
    book = openpyxl.Workbook()
    for k in range(1, 27):
        book.active.cell(k, k, 1)
    book.save("t.xlsx")
    with pytest.raises(ValueError, match="25 × 25 table"):
        cells.read_cells("t.xlsx", None)


@pytest.mark.parametrize(
    "arguments", ["design big.csv", "estimate m.csv --arms big.csv", "next m.csv --arms big.csv"]
)
def test_oversized_arms_are_refused_before_jax_is_started(arguments, command, monkeypatch):
    Path("big.csv").write_text("1,2,3\n" * 200_000)
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    monkeypatch.delattr("lpa_jax.cli.runtime.start_jax_on_the_cpu")
    assert "limit of 1,000 cells" in command(*arguments.split(), fails=True)
