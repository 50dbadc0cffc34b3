"""OFUL against the Numba loop. Run it on one core: it prints the seconds for a round of each."""

import jax
from harness import race
from numba_oful import numba_oful

import lpa_jax as lpa

SEEDS, HORIZON = 30, 100_000


def instance(key):
    a, b = jax.random.split(key)
    return lpa.Bandit(lpa.arms.random_bilinear(a, 24, 24, 6, 6), lpa.arms.random_theta(b, 6, 6))


def batch(bandit_for):
    run = jax.jit(
        jax.vmap(lambda key: lpa.simulate(key, lpa.policies.oful(), bandit_for(key), HORIZON).regret)
    )
    return lambda: run(jax.random.split(jax.random.key(0), SEEDS))


shared = instance(jax.random.key(1))
loops = lambda: [numba_oful(HORIZON, seed) for seed in range(SEEDS)], batch(instance), batch(lambda _: shared)
print(*(lap / SEEDS / HORIZON for lap in race(*loops, repeats=3)))
