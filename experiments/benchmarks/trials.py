"""Whole trials, the Catoni map and `fit` in a sweep, each on one core with no flag set."""

import json
from pathlib import Path

from harness import process, report

CASES = Path(__file__).with_stem("trial_cases")


def measured(*arguments):
    return json.loads(process(CASES, *arguments, cores=1)[2])


for case in ("3×3, 150 arms", "6×6, 576 arms", "6×6, 24×24 bilinear arms", "6×6 entries"):
    found = measured("trial", case)
    for how in ("jit(vmap)", "sweep"):
        detail = f"{found[how]:.0f} ns a sample against {found['numba']:.0f}"
        detail += f"; compiling {found['compile'][how]:.1f} s"
        report(
            f"A trial, {case}, under {how}, against Numba",
            found["numba"] / found[how],
            "×",
            at_least=2,
            detail=detail,
        )

for shape, target in (("3×4", 10), ("6×5", 5)):
    found = measured("catoni", shape)
    detail = (
        f"{found['ours'] * 1e3:.1f} ms against {found['numpy'] * 1e3:.0f}; compiling {found['compile']:.1f} s"
    )
    ratio = found["numpy"] / found["ours"]
    report(f"catoni of 50,000 {shape}, against NumPy's SVD", ratio, "×", at_least=target, detail=detail)

for case in ("3×3, 150 arms", "6×6, 576 arms"):
    found = measured("fit", case)
    detail = f"{found['fit'] * 1e3:.2f} ms a seed; compiling {found['compile']:.0f} s"
    ratio = found["fit"] / found["lowpopart"]
    report(f"A trial with fit, {case}, against one with LowPopArt", ratio, "× the time", detail=detail)
