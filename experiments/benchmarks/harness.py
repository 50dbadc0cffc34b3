"""Timing and reporting for the benchmarks."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

RESULT = "RESULT "
RELEASE = "8e89436"
ROOT = Path(__file__).parents[2]


def seconds(function):
    import jax

    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions, repeats=5):
    """The best time of each function. They take turns, after an uncounted run that compiles."""
    laps = [[seconds(function) for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*laps[1:], strict=True)]


def report(work, figure, unit, *, at_least=None, at_most=None, detail=""):
    target = ", ".join(f"{sign} {bound:g}" for sign, bound in (("≥", at_least), ("≤", at_most)) if bound)
    met = (at_least is None or figure >= at_least) and (at_most is None or figure <= at_most)
    row = {
        "work": work,
        "figure": float(figure),
        "unit": unit,
        "target": target,
        "met": bool(met),
        "detail": detail,
    }
    print(RESULT + json.dumps(row), flush=True)


def process(*arguments, cores=None, package=ROOT, **environment):
    """Run Python, on fewer cores if asked. Returns the seconds, the peak memory in GB and the output."""
    environment["PYTHONPATH"] = f"{package}{os.pathsep}{Path(__file__).parent}"
    chosen = None if cores is None else sorted(os.sched_getaffinity(0))[:cores]
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-P", *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        preexec_fn=chosen and (lambda: os.sched_setaffinity(0, chosen)),
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return (
        time.perf_counter() - start,
        usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        output,
    )


@contextlib.contextmanager
def last_release():
    """A folder with the package as it was in release 0.3."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "lpa_jax"])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


@contextlib.contextmanager
def workspace():
    """An empty folder, and a function that runs `lpa` with a compilation cache that starts empty."""
    with tempfile.TemporaryDirectory() as name:
        cache = Path(name, "cache")
        yield (
            Path(name),
            lambda *given, **more: process("-m", "lpa_jax", *given, JAX_COMPILATION_CACHE_DIR=cache, **more),
        )
