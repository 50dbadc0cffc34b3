"""OFUL as the Numba loop that a user would write: float32, rank-one updates, and no product per arm."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def _play(x, z, truth, noise):
    (m, d1), (n, d2), one = x.shape, z.shape, np.float32(1)
    columns, p = np.ascontiguousarray(z.T), d1 * d2
    inverse, a, u = np.eye(p, dtype=np.float32), np.zeros(p, np.float32), np.zeros(p, np.float32)
    means, squares = np.zeros(m * n, np.float32), np.ones(m * n, np.float32)
    scores, v, half = np.zeros_like(means), np.zeros_like(means), np.zeros((d1, n), np.float32)
    information, regret = np.float32(2 * np.log(5)), 0.0
    best = truth.max()
    for error in noise:
        radius = np.sqrt(information) + one
        for k in range(m * n):
            scores[k] = means[k] + radius * np.sqrt(squares[k])
        arm = np.argmax(scores)
        for i in range(d1):
            for j in range(d2):
                a[i * d2 + j] = x[arm // n, i] * z[arm % n, j]
        u[:] = 0
        for i in range(p):
            for j in range(p):
                u[j] += inverse[i, j] * a[i]
        half[:], v[:] = 0, 0
        for i in range(d1):
            for j in range(d2):
                for c in range(n):
                    half[i, c] += u[i * d2 + j] * columns[j, c]
        for r in range(m):
            for i in range(d1):
                for c in range(n):
                    v[r * n + c] += x[r, i] * half[i, c]
        shrink = one / (one + v[arm])
        surprise = (truth[arm] + error - means[arm]) * shrink
        for k in range(m * n):
            means[k] += v[k] * surprise
            squares[k] = abs(squares[k] - v[k] * v[k] * shrink)
        for i in range(p):
            for j in range(p):
                inverse[i, j] -= u[i] * shrink * u[j]
        information -= np.log(shrink)
        regret += best - truth[arm]
    return regret


def numba_oful(rounds, seed=0):
    rng = np.random.default_rng(seed)
    x, z, ends = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in rng.normal(size=(3, 24, 6)))
    truth = np.outer(x @ ends[0], z @ ends[1]).ravel()
    return _play(*(each.astype(np.float32) for each in (x, z, truth, rng.normal(size=rounds))))
