"""The command from an empty cache: `recovery` twice, OFUL on all cores and on one, and `paper`."""

import os
import shutil

from baseline import ROUNDS, numpy_oful
from harness import race, report, workspace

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

with workspace() as (folder, lpa):
    elapsed, memory, _ = lpa("run", "paper", "--out", folder / "paper")
    shutil.copytree(folder / "paper", "results/benchmarks/paper", dirs_exist_ok=True)
    report("lpa run paper, compile included", elapsed, "s", at_most=180)
    report("The same: memory", memory, "GB", at_most=2)
