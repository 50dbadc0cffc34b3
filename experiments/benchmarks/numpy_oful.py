"""OFUL as a tuned NumPy loop: rank-one updates of V⁻¹, the means and the widths, and no product per arm."""

import math

import numpy as np

ROUNDS = 20_000


def numpy_oful():
    rng = np.random.default_rng(0)
    x, z, ends = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in rng.normal(size=(3, 24, 6)))
    arms = np.einsum("ia,jb->ijab", x, z).reshape(576, 36)
    truth, columns = (arms @ np.outer(*ends[:2]).ravel()).tolist(), np.ascontiguousarray(z.T)
    inverse, means, squares, information = np.eye(36), np.zeros(576), np.ones(576), 2 * math.log(5)
    for noise in rng.normal(size=ROUNDS).tolist():
        k = (means + (math.sqrt(information) + 1) * np.sqrt(squares)).argmax()
        u = inverse.dot(arms[k])
        v = x.dot(u.reshape(6, 6).dot(columns)).ravel()
        s = 1 + v.item(k)
        means += v * ((truth[k] + noise - means.item(k)) / s)
        squares -= v * v / s
        inverse -= u[:, None] * (u / s)
        information += math.log(s)
    return means
