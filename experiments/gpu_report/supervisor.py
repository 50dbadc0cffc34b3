"""Run each piece in a process of its own, so that one which crashes or hangs costs only its own results.

A piece is a function of `small` that gives `Job`s. Several pieces compile side by side. Then they are timed
one after another, while no compiler runs and the others leave the device idle.
"""

import contextlib
import multiprocessing
import os
import pkgutil
import signal
import time
import traceback
from collections.abc import Callable
from typing import NamedTuple

COMPILING_SHARE, TIMING_SHARE = 1 / 2, 1 / 6
"""The shares of the whole time after which a piece counts as hung: while compiling, and while timing."""
_STARTING_SHARE = 3 / 4
"""After this share of its time to compile, a piece starts no more jobs, and so keeps those that it has."""
_END_OF_STAGE = None


class Job(NamedTuple):
    """One row of the report."""

    labels: dict
    prepare: Callable[[], Callable[[], dict]]
    """Compiles the work. The result runs it, and gives the row's figures."""


def rows_of(pieces, small, jobs, seconds):
    """The rows of the pieces, which are given as "module:function" by name, as they come."""
    end, names = time.monotonic() + seconds, list(pieces)

    def allowed(share):
        return min(end - time.monotonic(), share * seconds)

    for wave in (names[first : first + jobs] for first in range(0, len(names), jobs)):
        if time.monotonic() >= end:
            yield from ({"piece": name, "failure": "no time was left to start it"} for name in wave)
            continue
        with contextlib.ExitStack() as stack:
            to_compile, running = allowed(COMPILING_SHARE), []
            compiled_by = time.monotonic() + to_compile
            for name in wave:
                running.append(_Piece(name, pieces[name], small, _STARTING_SHARE * to_compile))
                stack.callback(running[-1].close)
            for piece in running:
                yield from piece.stage("compiling", compiled_by)
            for piece in running:
                piece.start_timing()
                yield from piece.stage("timing", time.monotonic() + allowed(TIMING_SHARE))
                piece.close()


class _Piece:
    def __init__(self, name, source, small, seconds):
        # A forked process could not use CUDA.
        context = multiprocessing.get_context("spawn")
        self._name, (self._pipe, other_end) = name, context.Pipe()
        self._process = context.Process(target=_work, args=(source, small, seconds, other_end))
        self._process.start()
        other_end.close()

    def stage(self, doing, deadline):
        """The rows until the piece ends a stage. If it dies or passes the deadline, the last says so."""
        while not self._pipe.closed:
            try:
                if not self._pipe.poll(max(0, deadline - time.monotonic())):
                    raise TimeoutError
                row = self._pipe.recv()
            except (TimeoutError, EOFError, ConnectionError) as error:
                self.close()
                cause = "ran out of time" if isinstance(error, TimeoutError) else self._death()
                row = {"failure": f"it {cause} while {doing}"}
            if row is _END_OF_STAGE:
                return
            yield {"piece": self._name} | row

    def start_timing(self):
        with contextlib.suppress(OSError):  # `stage` reports a piece that has died.
            self._pipe.send("start")

    def close(self):
        """End the process and all that it started, which frees their memory on the device."""
        if not self._pipe.closed:
            self._pipe.close()
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()  # It may not have its own group yet.
            self._process.join(10)

    def _death(self):
        return f"died with the status {self._process.exitcode}"


def _work(source, small, seconds, pipe):
    os.setpgid(0, 0)
    compiled, last_start = [], time.perf_counter() + seconds
    with _reporting_failure(pipe, {}):
        for job in pkgutil.resolve_name(source)(small):
            with _reporting_failure(pipe, job.labels):
                if (start := time.perf_counter()) > last_start:
                    raise TimeoutError("no time was left to compile it")
                measure = job.prepare()
                compiled.append((job.labels | {"compile_seconds": time.perf_counter() - start}, measure))
    pipe.send(_END_OF_STAGE)
    pipe.recv()
    for labels, measure in compiled:
        with _reporting_failure(pipe, labels):
            pipe.send(labels | measure())
    pipe.send(_END_OF_STAGE)


@contextlib.contextmanager
def _reporting_failure(pipe, labels):
    try:
        yield
    except Exception as error:
        traceback.print_exc()
        pipe.send(labels | {"failure": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"})
