"""Bandits on 4d features a side, with σ = 0.1. It runs on the last release too.

As a program it plays one policy for some seeds in turn, and prints the seconds and the mean regret.
"""

import json
import sys
import time

import jax
import numpy as np

import lpa_jax as lpa

HORIZON, NOISE = 100_000, 0.1


def instance(key, d, rank):
    for_arms, for_theta = jax.random.split(key)
    arms = lpa.arms.random_bilinear(for_arms, 4 * d, 4 * d, d, d)
    return lpa.Bandit(arms, lpa.arms.random_theta(for_theta, d, d, rank), NOISE)


def regret(key, policy, d, rank):
    """The regret of a run, or NaN if it did not converge; and the expected regret of uniform play."""
    for_instance, for_play = jax.random.split(key)
    bandit = instance(for_instance, d, rank)
    trace, means = lpa.simulate(for_play, policy, bandit, HORIZON), bandit.arms.values(bandit.theta)
    return jax.numpy.where(trace.converged, trace.regret[-1], np.nan), HORIZON * (means.max() - means.mean())


if __name__ == "__main__":
    name, d, rank, seeds, options = json.loads(sys.argv[1])
    # The release has to be told the scales. This is the nuclear norm of Θ*.
    policy = getattr(lpa.policies, name)(rank, noise=NOISE, norm_bound=rank**0.5, **options)
    keys, start = [jax.random.fold_in(jax.random.key(0), seed) for seed in range(seeds)], time.perf_counter()
    run = jax.jit(lambda key: regret(key, policy, d, rank)).lower(keys[0]).compile()
    compiled = time.perf_counter()
    own, uniform = np.mean([jax.device_get(run(key)) for key in keys], axis=0).tolist()
    each = (time.perf_counter() - compiled) / seeds
    print(json.dumps({"compile": compiled - start, "seconds": each, "regret": own, "uniform": uniform}))
