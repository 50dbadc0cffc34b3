"""A million seeds of LowPopArt, and what `sweep` costs over a bare `jit(vmap(trial))`."""

import os
import sys

import jax
import jax.numpy as jnp
from harness import process, race, report

import lpa_jax as lpa


def fixed_design_trial():
    a, b = jax.random.split(jax.random.key(0))
    arms, theta = lpa.arms.frobenius_sphere(a, 150, 3, 3), lpa.arms.random_theta(b, 3, 3)
    weights = lpa.optimal_design(arms).weights

    def trial(key):
        samples = lpa.sample(key, arms, weights, theta, 1000, noise=0.1)
        return jnp.linalg.norm(lpa.lowpopart(samples, noise=0.1, rank=1).matrix - theta)

    return trial


key = jax.random.key(1)
if len(sys.argv) > 1:  # one timed sweep, in a process of its own
    print(lpa.sweep(fixed_design_trial(), key, int(sys.argv[1])).mean())
    sys.exit()

(few, few_memory, _), (many, memory, _) = (
    process(__file__, n, JAX_NUM_CPU_DEVICES=os.cpu_count()) for n in (10**5, 10**6)
)
report("1,000,000 seeds of LowPopArt, compile included", many, "s", at_most=180)
report("The same: memory", memory, "GB", at_most=1, detail=f"{few_memory:.3f} GB at 100,000 seeds")
report("Ten times the seeds", many / few, "× the time", at_most=11)

trial, seeds = fixed_design_trial(), 20_000
bare = jax.jit(jax.vmap(lambda i: trial(jax.random.fold_in(key, i))))
swept, plain = race(lambda: lpa.sweep(trial, key, seeds), lambda: bare(jnp.arange(seeds)))
report("sweep against a bare jit(vmap(trial))", swept / plain, "× the time", at_most=1.05)
