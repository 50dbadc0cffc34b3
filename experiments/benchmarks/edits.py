"""From an edit to its result, and from a cold start to the first, against release 0.3 and plain JAX.

The figures are processor seconds on one core, under `sweep` with 32 seeds. Name cases to run only those.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from harness import ROOT, last_release, report

SEEDS, LAPS = 32, 5
EDITS = {"fixed": "n₀ = 2,000", "default": "the default n₀"}
COLD_TARGETS = {"oful": 0.5, "lpa_estr": 0.5, "fit": 0.6, "design": None, "trial": None}
MANY_SEEDS = {"fit": 4096, "design": 512, "trial": 32_768}
"""32 seeds of these take milliseconds, so their steady speed is measured on a larger sweep too."""


@contextlib.contextmanager
def worker(case, by, package, home):
    """A process that runs one case. The result asks it for a run, and gives two times; see `edit_cases`."""
    folders = package, ROOT / "experiments/benchmarks", ROOT / "experiments/gpu_report"
    environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment |= {"PYTHONPATH": os.pathsep.join(map(str, folders)), "XDG_CACHE_HOME": home, "HOME": home}
    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("edit_cases.py"), case, by],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
        preexec_fn=lambda: os.sched_setaffinity(0, [max(os.sched_getaffinity(0))]),
    ) as child:

        def run(estimator="first", seeds=SEEDS):
            print(estimator, seeds, file=child.stdin, flush=True)
            return [float(seconds) for seconds in child.stdout.readline().split()]

        yield run


@contextlib.contextmanager
def rivals(case, release):
    """This checkout, the release and the plain script. Each starts with no cache."""
    with tempfile.TemporaryDirectory() as home, contextlib.ExitStack() as stack:
        sides = ("package", ROOT), ("package", release), ("plain", ROOT)
        yield [stack.enter_context(worker(case, by, package, home)) for by, package in sides]


def compare(work, seconds, at_most):
    ours, release, plain = seconds
    detail = f"{ours:.3g} s; release {release:.3g} s; plain JAX {plain:.3g} s"
    report(work, ours / release, "of the release's time", at_most=at_most, detail=detail)


def steady(work, runs, seeds):
    """The two packages take turns, and each counts its best run. The plain script counts its second."""
    laps = [[run("first", seeds)[0] for run in runs[:2]] for _ in range(LAPS)]
    plain = [runs[2]("first", seeds)[0] for _ in range(2)][-1]
    compare(f"{work}, steady, {seeds:,} seeds", [*map(min, zip(*laps, strict=True)), plain], at_most=1.1)


def edit(case, release):
    work = f"explore_then_refine with {EDITS[case]}"
    with rivals(case, release) as runs:
        compare(f"{work}, cold", [run()[0] for run in runs], None)
        edited = [run("edited")[0] for run in runs]
        compare(f"{work}, after an edit", edited, at_most=1 / 8)
        steady(work, runs, SEEDS)
    with tempfile.TemporaryDirectory() as home:
        for estimator in ("first", "edited"):
            with worker(case, "package", ROOT, home) as run:
                whole_process = run(estimator)[1]
    compare(f"{work}, after an edit, in a new process", [whole_process, *edited[1:]], at_most=1 / 3)


def cold_and_steady(case, release):
    with rivals(case, release) as runs:
        compare(f"{case}, cold", [run()[0] for run in runs], COLD_TARGETS[case])
        steady(case, runs, SEEDS)
        if case in MANY_SEEDS:
            steady(case, runs, MANY_SEEDS[case])


def main(cases):
    print(f"JAX {version('jax')}")
    with last_release() as release:
        for case in cases or [*EDITS, *COLD_TARGETS]:
            (edit if case in EDITS else cold_and_steady)(case, release)


if __name__ == "__main__":
    main(sys.argv[1:])
