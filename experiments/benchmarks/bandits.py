"""The cost of a round at 6×6 with 576 bilinear arms: under `vmap` on one device, and live."""

import jax
import numpy as np
from baseline import ROUNDS, numpy_oful
from harness import race, report

import lpa_jax as lpa

SEEDS, HORIZON, K, P = 30, 100_000, 576, 36
# V⁻¹a and its update; the two products for v; the means, widths, scores and two reductions.
FLOPS = 2 * 2 * P * P + 2 * (6 * 6 * 24 + K * 6) + K * (2 + 4 + 3 + 3)


def batch(policy):
    def trial(key):
        a, b, c = jax.random.split(key, 3)
        bandit = lpa.Bandit(lpa.arms.random_bilinear(a, 24, 24, 6, 6), lpa.arms.random_theta(b, 6, 6))
        return lpa.simulate(c, policy, bandit, HORIZON).regret

    run, keys = jax.jit(jax.vmap(trial)), jax.random.split(jax.random.key(0), SEEDS)
    return lambda: run(keys)


names = "oful", "lpa_estr", "lowrank_thompson"
square = jax.numpy.ones((2048, 2048))
loop, product, *laps = race(
    numpy_oful, lambda: square @ square, *(batch(getattr(lpa.policies, n)()) for n in names), repeats=3
)
oful, estr, thompson = (lap / SEEDS / HORIZON for lap in laps)
detail = f"{oful * 1e6:.2f} µs a round against {loop / ROUNDS * 1e6:.1f} µs"
report("OFUL under vmap, against the NumPy loop", loop / ROUNDS / oful, "×", at_least=8, detail=detail)
peak = 2 * 2048**3 / product
detail = f"{FLOPS:,} operations a round, {FLOPS / oful / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s"
report(
    "OFUL's share of the device's peak, taken from a large matmul",
    100 * FLOPS / oful / peak,
    "%",
    detail=detail,
)
report("LPA-ESTR against OFUL", estr / oful, "× the cost", at_most=1.3)
report("lowrank_thompson against OFUL", thompson / oful, "× the cost", at_most=1)

key = jax.random.key(0)
live = lpa.Live(key, lpa.policies.oful(), lpa.arms.random_bilinear(key, 24, 24, 6, 6), HORIZON)
rewards = np.random.default_rng(0).normal(size=3000).tolist()
loop, ours = race(numpy_oful, lambda: len([live.tell(live.ask(), reward) for reward in rewards]))
each = ours / len(rewards)
report("Live ask and tell", each / (loop / ROUNDS), "NumPy rounds", at_most=10, detail=f"{each * 1e6:.0f} µs")
