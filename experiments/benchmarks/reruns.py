"""The study of the last notebook: its first run from an empty cache, and its run after an edit."""

import json
import os
import sys
import tempfile

from harness import ROOT, process, report, seconds

notebook = json.loads((ROOT / "notebooks/6-study.ipynb").read_text())
estimator, study = ("".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code")
study = study.partition("results.plot()")[0]
edited = estimator.replace("penalty * jnp.eye", "penalty * jnp.sqrt(counts.sum()) * jnp.eye")
assert edited != estimator

if len(sys.argv) > 1:  # in a process of its own, with an edit for each further argument
    os.chdir(sys.argv[1])
    names = {}
    for code in sys.argv[2:]:
        print(seconds(lambda code=code: exec(code + "\n" + study, names)))
    sys.exit()

with tempfile.TemporaryDirectory() as home:
    settings = {"HOME": home, "XDG_CACHE_HOME": home}
    first, again = map(float, process(__file__, home, estimator, edited, **settings)[2].split())
    anew = float(process(__file__, home, edited.replace("sqrt", "cbrt"), **settings)[2])
detail = f"{again:.1f} s against {first:.0f} s"
report("The rerun after an edit", again / first, "of the first run's time", at_most=0.2, detail=detail)
report("The same in a new process", anew / first, "of the first run's time", detail=f"{anew:.1f} s")
