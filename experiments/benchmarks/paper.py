"""`lpa run paper` from an empty compilation cache, against release 0.3. The two take turns."""

import tempfile
from pathlib import Path

from harness import ROOT, last_release, process, report

LAPS = 2


def run(package, home, out):
    """The seconds and the gigabytes, with the command's own cache in this home."""
    line = "-m", "lpa_jax", "run", "paper", "--out", Path(home, out)
    return process(*line, package=package, HOME=home, XDG_CACHE_HOME=home)[:2]


theirs, ours = [], []
with last_release() as release:
    for lap in range(LAPS):
        with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
            theirs.append(run(release, old, "cold")[0])
            ours.append(run(ROOT, new, "cold"))
            if lap == 0:
                cached, stored = (run(ROOT, new, out)[0] for out in ("cached", "cold"))

cold, memory = min(ours)
detail = f"{cold:.0f} s against {min(theirs):.0f} s; "
detail += f"{cached:.0f} s from the cache; {stored:.0f} s if all is stored"
report("lpa run paper, cold", cold / min(theirs), "of the release's time", at_most=0.8, detail=detail)
report("The same: memory", memory, "GB", at_most=2)
