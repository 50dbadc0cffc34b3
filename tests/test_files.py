"""Saving a file: whole, from several threads, through a link, and with its mode."""

import os
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest
from matplotlib.figure import Figure

import lpa_jax as lpa
from lpa_jax import plots
from lpa_jax._files import atomic, write_text

WRITERS = {
    "text": lambda path: write_text(path, "new"),
    "figure": lambda path: plots.save(Figure(figsize=(1, 1)), path),
    "live run": lambda path: lpa.Live(
        jax.random.key(0), lpa.policies.uniform(), lpa.arms.entries(2, 2), 100
    ).save(path),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_of_two_threads_that_write_at_once_one_wins_whole():
    both = threading.Barrier(2, timeout=30)

    def save(text):
        with atomic("t.txt") as temporary, open(temporary, "w") as file:
            both.wait()
            file.write(text)
            file.flush()
            both.wait()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, ["a" * 9, "b" * 4]))
    assert Path("t.txt").read_text() in ("a" * 9, "b" * 4)
    assert os.listdir() == ["t.txt"]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444], ids=oct)
@pytest.mark.parametrize("writer", WRITERS)
def test_saving_follows_a_link_and_keeps_the_mode(writer, mode):
    Path("elsewhere").mkdir()
    (target := Path("elsewhere/kept")).touch()
    target.chmod(mode)
    (link := Path("link.png")).symlink_to(target)
    WRITERS[writer](link)
    assert link.is_symlink() and target.stat().st_size > 0
    assert (mode_of(target), os.listdir("elsewhere")) == (mode, ["kept"])


def test_a_new_file_has_the_usual_mode_and_a_link_may_come_before_it():
    Path("link").symlink_to("new")
    write_text("link", "text")
    Path("usual").touch()
    assert (Path("new").read_text(), mode_of("new")) == ("text", mode_of("usual"))


def test_a_private_file_is_private_while_it_is_written_and_survives_a_failure():
    write_text("t", "old")
    os.chmod("t", 0o600)
    with pytest.raises(RuntimeError), atomic("t") as temporary:
        temporary.write_text("new")
        assert mode_of(temporary) == 0o600
        raise RuntimeError
    assert (Path("t").read_text(), os.listdir()) == ("old", ["t"])


def test_a_link_to_a_pipe_or_to_itself_is_refused():
    os.mkfifo("pipe")
    for link, target, message in (("a", "pipe", "not a file"), ("b", "b", "symbolic links")):
        Path(link).symlink_to(target)
        with pytest.raises(OSError, match=message):
            write_text(link, "text")
    assert Path("pipe").is_fifo() and Path("b").is_symlink()
