"""What a user does first on a new device: `lpa check`, the README's sweep and `lpa run recovery`."""

import functools
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import floors
import jax
from problems import SAMPLES, lowpopart_trial
from supervisor import Job
from timing import outcome, timed

import lpa_jax as lpa
from lpa_jax.device_check import cases, run


def check(small):
    run.keep_the_host()

    def prepare(case):
        program = run.program_of(case)
        # The references take long to compile on the host, so the whole check runs while the others compile.
        found = run.finding(case, program, compile_seconds=run.compiler_of(case, program)())
        return lambda: {"error": found.error, "tolerance": found.tolerance}

    for case in cases.cases():
        yield Job({"kind": "check", "name": case.name}, functools.partial(prepare, case))


def million_seeds(small):
    seeds, trial = 10_000 if small else 1_000_000, lowpopart_trial()
    sweep = functools.partial(lpa.sweep, trial, jax.random.key(1), seeds)

    def measure():
        errors, seconds = timed(sweep)
        return {"seconds": seconds, **outcome(errors)}

    def prepare():
        sweep()  # Only a call compiles a sweep, so its compile time includes one run.
        return measure

    labels = {"kind": "work", "name": "trial", "by": "lpa_jax, sweep", "width": seeds}
    yield Job(labels | floors.trial(SAMPLES), prepare)


def recovery(small):
    def measure():
        with tempfile.TemporaryDirectory() as folder:
            line, start = ["-m", "lpa_jax", "run", "recovery", "--out", folder], time.perf_counter()
            checkout = Path(lpa.__file__).parents[1]
            done = subprocess.run([sys.executable, *line], cwd=checkout, capture_output=True, text=True)
        if done.returncode and (missing := re.search(r"No module named '(\w+)'", done.stderr)):
            return {"skipped": f"{missing[1]} is not installed"}
        if done.returncode:
            raise RuntimeError(done.stderr.strip().rpartition("\n")[2])
        return {"seconds": time.perf_counter() - start, "output": done.stdout.rpartition("Results and")[0]}

    yield Job({"kind": "command", "name": "lpa run recovery"}, lambda: measure)
