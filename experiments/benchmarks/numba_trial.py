"""A whole LowPopArt trial as a Numba loop in float32: an alias table, and the arms' SVDs computed once."""

import numba
import numpy as np


def alias_table(weights):
    own, alias = weights / weights.sum() * len(weights), np.arange(len(weights))
    light, heavy = (list(np.flatnonzero(side)) for side in (own < 1, own >= 1))
    while light and heavy:
        short, full = light.pop(), heavy.pop()
        alias[short] = full
        own[full] -= 1 - own[short]
        (light if own[full] < 1 else heavy).append(full)
    own[light + heavy] = 1
    return own, alias


@numba.njit(fastmath=True)
def _trials(rng, own, alias, means, values, directions, theta, n, noise, nu, seeds):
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
    """A function of the number of seeds, which gives the Frobenius error of each rank-one estimate.

    With `rank_one`, the loop is told that each arm's one-sample estimator has a single singular value.
    """
    arms, weights, theta = (np.asarray(x, float) for x in (arms, weights, theta))
    flat = arms.reshape(len(arms), -1)
    h = np.linalg.solve((flat.T * weights) @ flat, flat.T).T.reshape(arms.shape)
    traces = np.einsum("k,kab,kcb->ac", weights, h, h), np.einsum("k,kab,kac->bc", weights, h, h)
    hardness = max(np.linalg.eigvalsh(trace)[-1] for trace in traces)
    nu = np.sqrt(2 * np.log(2 * max(theta.shape) / 0.05) / (hardness * n)) / (noise + 1)
    u, s, vt = np.linalg.svd(h, full_matrices=False)
    r = 1 if rank_one else s.shape[1]
    directions = np.einsum("kaj,kjb->kjab", u[..., :r], vt[:, :r]).reshape(-1, theta.size)
    arrays = [
        np.ascontiguousarray(x, np.float32) for x in (flat @ theta.ravel(), s[:, :r], directions, theta)
    ]
    given = np.random.default_rng(0), *alias_table(weights), *arrays, n, np.float32(noise), np.float32(nu)
    return lambda seeds: _trials(*given, seeds)
