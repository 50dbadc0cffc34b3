"""The command, from an empty compilation cache."""

import os
import re
import shutil

from harness import race, report, workspace
from numpy_oful import ROUNDS, numpy_oful

from lpa_jax.studies.study_files import locate

OFUL = """
[problem]
arms = "bilinear"
shape = [6, 6]
count = 24
horizon = 100000
[[methods]]
name = "OFUL"
policy = "oful"
"""

with workspace() as (folder, lpa):
    first, second = (lpa("run", "recovery", "--out", folder / name)[0] for name in "ab")
    report("lpa run recovery, compile included", first, "s", at_most=30)
    report("A second lpa run recovery", first / second, "× faster", at_least=2, detail=f"{second:.1f} s")

    (folder / "oful.toml").write_text(OFUL)

    def per_round(cores):
        """From the times at which a run stores its chunks, so that start-up and compiling are left out."""
        shutil.rmtree(folder / "oful", ignore_errors=True)
        lpa(
            "run",
            folder / "oful.toml",
            "--out",
            folder / "oful",
            "--seeds",
            128 * (cores or os.cpu_count()),
            cores=cores,
        )
        chunks = sorted((folder / "oful/chunks").iterdir())
        seeds = int(chunks[-1].stem.split("-")[1]) - int(chunks[0].stem.split("-")[1])
        return (chunks[-1].stat().st_mtime - chunks[0].stat().st_mtime) / seeds / 100_000

    pinned = hasattr(os, "sched_setaffinity") and os.cpu_count() > 1
    counts = dict.fromkeys([os.cpu_count(), 1, 2] if pinned else [None])
    laps = [(race(numpy_oful, repeats=3)[0] / ROUNDS, *map(per_round, counts)) for _ in range(2)]
    loop, *best = map(min, zip(*laps, strict=True))
    everything, by_cores = best[0], dict(zip(counts, best, strict=True))
    detail = f"{everything * 1e6:.2f} µs a round against {loop * 1e6:.1f} µs"
    report(
        "OFUL through the runner, against the NumPy loop", loop / everything, "×", at_least=20, detail=detail
    )
    if pinned:
        report("Two cores against one", by_cores[1] / by_cores[2], "×", at_least=1.7)


def from_nothing(study):
    """Run a study's text. Returns the seconds, and how many stages were compiled."""
    with workspace() as (folder, lpa):
        (folder / "study.toml").write_text(study)
        elapsed = lpa("run", folder / "study.toml", "--out", folder / "out")[0]
        return elapsed, len(list(folder.glob("cache/*-cache")))


def against(work, ours, theirs, target):
    report(work, ours / theirs, "× the time", at_most=target, detail=f"{ours:.1f} s against {theirs:.1f} s")


by_noise = re.sub(r"samples = \[.*", "noise = {}", locate("recovery").read_text())
by_noise = by_noise.replace("noise = 0.1", "samples = 10000").replace("{}", "LEVELS")
eight, one = (
    from_nothing(by_noise.replace("LEVELS", str([0.1 * i for i in range(1, n + 1)])))[0] for n in (8, 1)
)
against("Eight noise levels, against one", eight, one, 1.3)

grid = f"grid = {{ delta = {[i / 50 for i in range(1, 41)]}, ridge = {[i / 5 for i in range(1, 26)]} }}"
(elapsed, many), (_, few) = (
    from_nothing("seeds = 4" + OFUL.replace("100000", "1000") + g) for g in (grid, "")
)
detail = f"{many} programs against {few}; {elapsed:.0f} s, with 4 seeds of 1,000 rounds"
report(
    "1,000 cells of OFUL's delta and ridge", many / few, "× the compilations of one", at_most=1, detail=detail
)
