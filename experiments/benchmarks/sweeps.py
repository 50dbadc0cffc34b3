"""A million seeds of LowPopArt, and what `sweep` costs over a bare `jit(vmap(trial))`."""

import os
import re
import resource
import sys
import tempfile

import jax
import jax.numpy as jnp
from harness import ROOT, process, race, report, seconds

import lpa_jax as lpa


def readme_trial():
    """The README's trial, so that the code that is timed is the code that is shown. Its sweep is left out."""
    block, names = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], {}
    exec(block.partition("print(lpa.sweep(")[0], names)
    return names["error"]


def peak_megabytes():
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


key = jax.random.key(1)
if len(sys.argv) > 1:  # in a process of its own
    trial = readme_trial()
    for n in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            out = folder if sys.argv[1] == "stored" else None
            print(seconds(lambda n=n, out=out: lpa.sweep(trial, key, n, out=out)), peak_megabytes())
    sys.exit()


def best_of(laps):
    return [min(map(float, figures)) for figures in zip(*(lap.split() for lap in laps), strict=True)]


laps = [process(__file__, way, JAX_NUM_CPU_DEVICES=os.cpu_count())[2] for way in ["plain", "stored"] * 3]
few, few_memory, many, memory = best_of(laps[::2])
_, _, stored, stored_memory = best_of(laps[1::2])
report(
    "1,000,000 seeds of LowPopArt",
    many,
    "s",
    at_most=180,
    detail=f"{few:.0f} s for 100,000, compile included",
)
report(
    "Memory beyond that of 100,000 seeds",
    memory - few_memory,
    "MB",
    detail=f"of {memory:.0f} MB; results 4 MB",
)

report("The same with out=", stored / many, "× the time", at_most=1.1, detail=f"{stored:.1f} s")
report("Memory with out=, beyond that without", stored_memory - memory, "MB")

trial, seeds = readme_trial(), 20_000
bare = jax.jit(jax.vmap(lambda i: trial(jax.random.fold_in(key, i))))
swept, plain = race(lambda: lpa.sweep(trial, key, seeds), lambda: bare(jnp.arange(seeds)))
report("sweep against a bare jit(vmap(trial))", swept / plain, "× the time", at_most=1.05)
