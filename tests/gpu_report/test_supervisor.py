"""The report goes on past a piece that fails, dies or hangs, and times nothing while another compiles."""

import subprocess
import time

import pytest

PIECES = """
import os, pathlib, subprocess, sys, time
from supervisor import Job

def job(name, compiling=lambda: None, timing=lambda: None):
    def prepare():
        compiling()
        compiled_at = time.time()
        return lambda: timing() or {"compiled_at": compiled_at, "timed_at": time.time()}
    return Job({"name": name}, prepare)

def wait_with_a_child():
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    pathlib.Path(__file__).with_name("child").write_text(str(child.pid))
    child.wait()

def sound(small): return [job("sound")]
def slow(small): return [job("slow", compiling=lambda: time.sleep(0.5))]
def too_slow(small): return [job("slow", lambda: time.sleep(1.1)), job("next")]
def raises(small): return [job("early", lambda: 1 / 0), job("late", timing=lambda: [][0]), job("last")]
def dies(small): return [job("first"), job("second", timing=lambda: os._exit(3))]
def dies_compiling(small): os._exit(4)
def hangs(small): return [job("first"), job("second", timing=wait_with_a_child)]
def hangs_compiling(small): time.sleep(600)
"""


@pytest.fixture
def rows_of(tmp_path, monkeypatch):
    import supervisor

    (tmp_path / "made_up_pieces.py").write_text(PIECES)
    monkeypatch.syspath_prepend(tmp_path)

    def run(*names, jobs=4, seconds=600):
        return supervisor.rows_of({name: f"made_up_pieces:{name}" for name in names}, True, jobs, seconds)

    return run


def outcomes(rows):
    return [(row["piece"], row.get("name"), row.get("failure")) for row in rows]


def test_a_failure_costs_only_its_own_rows(rows_of):
    assert outcomes(rows_of("dies_compiling", "raises", "dies", "sound")) == [
        ("dies_compiling", None, "it died with the status 4 while compiling"),
        ("raises", "early", "ZeroDivisionError: division by zero"),
        ("raises", "late", "IndexError: list index out of range"),
        ("raises", "last", None),
        ("dies", "first", None),
        ("dies", None, "it died with the status 3 while timing"),
        ("sound", "sound", None),
    ]


def test_a_piece_that_hangs_is_ended_with_all_that_it_started(rows_of, tmp_path, monkeypatch):
    monkeypatch.setattr("supervisor.COMPILING_SHARE", 8 / 600)
    monkeypatch.setattr("supervisor.TIMING_SHARE", 3 / 600)
    assert outcomes(rows_of("hangs_compiling", "hangs", "sound")) == [
        ("hangs_compiling", None, "it ran out of time while compiling"),
        ("hangs", "first", None),
        ("hangs", None, "it ran out of time while timing"),
        ("sound", "sound", None),
    ]
    state = subprocess.getoutput(f"cat /proc/{(tmp_path / 'child').read_text()}/stat")
    assert "No such" in state or ") Z" in state


def test_nothing_is_timed_until_its_whole_wave_has_compiled(rows_of):
    sound, slow = rows_of("sound", "slow")
    assert slow["compiled_at"] <= sound["timed_at"] <= slow["timed_at"]
    assert slow["compile_seconds"] >= 0.5


def test_a_piece_that_is_slow_to_compile_keeps_what_it_has(rows_of, monkeypatch):
    monkeypatch.setattr("supervisor._STARTING_SHARE", 1 / 300)
    assert outcomes(rows_of("too_slow")) == [
        ("too_slow", "next", "TimeoutError: no time was left to compile it"),
        ("too_slow", "slow", None),
    ]


def test_pieces_past_the_limit_are_named(rows_of, monkeypatch):
    rows = rows_of("sound", "slow", jobs=1)
    assert "failure" not in next(rows)
    monkeypatch.setattr(time, "monotonic", lambda now=time.monotonic: now() + 600)
    assert outcomes(rows)[-1] == ("slow", None, "no time was left to start it")
