"""A whole LowPopArt trial as a Numba loop in float32: an alias table, and the arms' SVDs computed once."""

import numba
import numpy as np
from trial_tables import trial_tables


@numba.njit(fastmath=True)
def _trials(rng, own, alias, means, values, directions, theta, nu, n, noise, seeds):
    (k, r), errors, half = values.shape, np.empty(seeds, np.float32), np.float32(0.5)
    for seed in range(seeds):
        sums = np.zeros((k, r), np.float32)
        for _ in range(n):
            place = rng.random() * k
            slot = int(place)
            arm = slot if place - slot < own[slot] else alias[slot]
            scaled = nu * (means[arm] + noise * np.float32(rng.standard_normal()))
            for j in range(r):
                x = abs(scaled) * values[arm, j]
                sums[arm, j] += np.copysign(np.log1p(x + half * x * x), scaled)
        u, s, vt = np.linalg.svd((sums.ravel() @ directions).reshape(theta.shape) / np.float32(n * nu))
        errors[seed] = np.sqrt(np.sum((s[0] * np.outer(u[:, 0], vt[0]) - theta) ** 2))
    return errors


def numba_trials(arms, weights, theta, n, noise, rank_one=False):
    """A function of the number of seeds, which gives the Frobenius error of each rank-one estimate."""
    rng, tables = np.random.default_rng(0), trial_tables(arms, weights, theta, n, noise, rank_one)
    return lambda seeds: _trials(rng, *tables, n, np.float32(noise), seeds)
