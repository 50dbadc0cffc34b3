"""What the peers of a LowPopArt trial compute once, in NumPy: an alias table, and the arms' SVDs."""

from typing import NamedTuple

import numpy as np


class Tables(NamedTuple):
    own: np.ndarray
    """The chance that each slot of the alias table gives its own arm, and not its `alias`."""
    alias: np.ndarray
    means: np.ndarray
    values: np.ndarray
    """The singular values of each arm's one-sample estimator, shape (K, r)."""
    directions: np.ndarray
    """The outer products of their singular vectors, shape (K·r, d1·d2)."""
    theta: np.ndarray
    nu: np.float32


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


def trial_tables(arms, weights, theta, n, noise, rank_one=False):
    """With `rank_one`, the peer is told that each one-sample estimator has a single singular value."""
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
    return Tables(*alias_table(weights), *arrays, np.float32(nu))
