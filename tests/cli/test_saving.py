"""`--force` replaces what the command wrote, and nothing else."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest

from lpa_jax.cli.saving import checked_output

WRITERS = [
    "estimate full.csv --rank 1 --out out.csv",
    "next blank.csv --batch 2 --out out.csv",
    "design arms.npy --out out.csv",
    "estimate full.csv --rank 1 --plot out.svg",
    "next blank.csv --batch 2 --plot out.svg",
]
FOREIGN = {
    "a table from Excel": "\ufeff,HeLa,A549\r\ndrug1,12.5,40.1\r\ndrug2,33.0,7.9\r\n",
    "a table like the command's": "\ufeff,x,y\na,1.5,2.5\nb,3.5,4.5\n",
    "hits": "drug,HeLa,A549\ndrug1,yes,no\ndrug2,no,yes\n",
    "candidates": "row,column,value\na,x,\n",
    "a drawing": "<svg/>",
}


@pytest.fixture(autouse=True)
def files(command):
    Path("full.csv").write_text(",w,x,y,z\na,1,2,7,4\nb,3,5,20,11\nc,2,5,13,9\n")
    Path("blank.csv").write_text("seed,x,y\na,,\nb,,\n")
    np.save("arms.npy", np.eye(4).reshape(4, 2, 2))


@pytest.mark.parametrize("content", FOREIGN)
@pytest.mark.parametrize("line", WRITERS)
def test_a_file_that_the_command_did_not_write_stays(line, content, command):
    (path := Path(line.split()[-1])).write_bytes(FOREIGN[content].encode())
    assert "not even --force" in command(*line.split(), "--force", fails=True)
    assert path.read_bytes() == FOREIGN[content].encode()


@pytest.mark.renders
@pytest.mark.parametrize("line", WRITERS)
def test_the_commands_own_file_is_replaced_until_it_is_edited(line, command):
    path = Path(line.split()[-1])
    command(*line.split())
    assert "replace it with --force" in command(*line.split(), fails=True)
    before = path.stat().st_ino
    command(*line.split(), "--force")
    assert path.stat().st_ino != before
    path.write_bytes(edited := path.read_bytes()[:-1] + b"1\n")
    assert "not even --force" in command(*line.split(), "--force", fails=True)
    assert path.read_bytes() == edited


def test_a_sheet_that_is_filled_in_while_the_command_works_stays(command):
    command(*WRITERS[1].split())
    output = checked_output(Path("out.csv"), "--out", True, [])
    Path("out.csv").write_text(filled := "row,column,value\na,x,3\n")
    before = set(os.listdir())
    with pytest.raises(ValueError, match="not even --force"):
        output.write_csv(["row", "column", "value"], [])
    assert (Path("out.csv").read_text(), set(os.listdir())) == (filled, before)


def test_an_output_is_replaced_through_a_link_and_after_its_folder_has_moved(command):
    os.mkdir("old")
    command("next", "blank.csv", "--batch", 1, "--out", "old/sheet.csv")
    os.rename("old", "new")
    os.chmod("new/sheet.csv", 0o600)
    os.symlink("new/sheet.csv", "out.csv")
    command(*WRITERS[1].split(), "--force")
    assert os.path.islink("out.csv") and len(Path("new/sheet.csv").read_bytes().splitlines()) == 3
    assert stat.S_IMODE(os.stat("new/sheet.csv").st_mode) == 0o600
