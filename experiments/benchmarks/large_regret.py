"""The regret of `lowrank_thompson` in the factored form, against the dense one on the same instances.

The dense form at d = 32 takes up to a minute for each seed, so the results are stored, and a run resumes.
"""

import functools

import jax
import numpy as np
from harness import report
from large_cases import regret

import lpa_jax as lpa

lpa.configure()

for d, rank, seeds in (16, 1, 128), (16, 2, 128), (32, 2, 32):
    results = []
    for factored in (True, False):
        trial = functools.partial(
            regret, policy=lpa.policies.lowrank_thompson(rank, factored=factored), d=d, rank=rank
        )
        folder = f"results/benchmarks/large_regret/{d}-{rank}-{factored}"
        results.append(np.asarray(lpa.sweep(trial, jax.random.key(0), seeds, out=folder)[0]))
    detail = " against ".join(
        f"{each.mean():.0f} ± {each.std(ddof=1) / seeds**0.5:.0f}, median {np.median(each):.0f}"
        for each in results
    )
    work = f"Factored over dense regret, d = {d}, r = {rank}, {seeds} seeds"
    report(work, results[0].mean() / results[1].mean(), "×", at_most=1.25, detail=detail)
