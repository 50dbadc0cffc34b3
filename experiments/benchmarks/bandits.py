"""The cost of a round at 6×6 with 576 bilinear arms: under `vmap` on one device, and live."""

from pathlib import Path

import jax
import numpy as np
from harness import process, race, report
from numpy_oful import ROUNDS, numpy_oful

import lpa_jax as lpa

SEEDS, HORIZON = 30, 100_000


def batch(policy):
    def trial(key):
        a, b, c = jax.random.split(key, 3)
        bandit = lpa.Bandit(lpa.arms.random_bilinear(a, 24, 24, 6, 6), lpa.arms.random_theta(b, 6, 6))
        return lpa.simulate(c, policy, bandit, HORIZON).regret

    run, keys = jax.jit(jax.vmap(trial)), jax.random.split(jax.random.key(0), SEEDS)
    return lambda: run(keys)


numba, *ours = map(float, process(Path(__file__).with_stem("one_core"), cores=1)[2].split())
for arms, lap in zip(("own", "shared"), ours, strict=True):
    detail = f"{lap * 1e6:.2f} µs a round against {numba * 1e6:.2f} µs"
    report(f"OFUL on one core, {arms} arms, against Numba", numba / lap, "×", at_least=1.5, detail=detail)

names = "oful", "lpa_estr", "lowrank_thompson"
oful, estr, thompson = race(*(batch(getattr(lpa.policies, name)()) for name in names), repeats=3)
report("LPA-ESTR against OFUL", estr / oful, "× the cost", at_most=1.3)
report("lowrank_thompson against OFUL", thompson / oful, "× the cost", at_most=1)

key = jax.random.key(0)
policy = lpa.policies.oful(noise=1.0, norm_bound=1.0)
live = lpa.Live(key, policy, lpa.arms.random_bilinear(key, 24, 24, 6, 6), HORIZON)
rewards = np.random.default_rng(0).normal(size=3000).tolist()
loop, ours = race(numpy_oful, lambda: len([live.tell(live.ask(), reward) for reward in rewards]))
each = ours / len(rewards)
report("Live ask and tell", each / (loop / ROUNDS), "NumPy rounds", at_most=10, detail=f"{each * 1e6:.0f} µs")
