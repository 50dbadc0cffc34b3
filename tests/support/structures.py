"""Problems whose Θ lies in a subspace, and least squares over factors for them. All in NumPy and SciPy."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize


def sketches(rng, count, d, offset=0.0):
    a = rng.normal(size=(count, d)) / d**0.5 + offset
    return a[:, :, None] * a[:, None, :]


def duels(d):
    return np.array([np.outer(a, b) - np.outer(b, a) for a, b in itertools.combinations(np.eye(d), 2)])


def projectors(rng, count, d):
    a = (rng.normal(size=(count, d)) + 1j * rng.normal(size=(count, d))) / (2 * d) ** 0.5
    return a[:, :, None] * a[:, None, :].conj()


def hankel(rng, count, d1, d2):
    return rng.normal(size=(count, d1 + d2 - 1))[:, np.add.outer(range(d1), range(d2))] / 3


def problem(kind, seed=0):
    """Arms, and a Θ of rank 2 in their span. There are always 24, so that tests share programs."""
    rng = np.random.default_rng(seed)
    u, v = np.linalg.qr(
        rng.normal(size=(4, 2)) + (1j * rng.normal(size=(4, 2)) if kind == "hermitian" else 0)
    )[0].T
    if kind == "skew":
        return np.tensordot(rng.normal(size=(24, 6)) / 3, duels(4), 1), np.outer(u, v) - np.outer(v, u)
    if kind == "hankel":
        powers = np.add.outer(range(3), range(4))
        return hankel(rng, 24, 3, 4), 0.9**powers / 2 + (-0.7) ** powers
    arms = (
        projectors(rng, 24, 4)
        if kind == "hermitian"
        else sketches(rng, 24, 4, offset=3.0 * (kind == "uncentred"))
    )
    return arms, np.outer(u, u.conj()) - 0.7 * np.outer(v, v.conj())


def values(arms, theta):
    return np.einsum("kij,ij->k", np.conj(arms), theta).real


def best_of_rank_two(kind, arms, counts, sums, theta):
    """Least squares over the symmetric, skew or Hermitian matrices of rank 2, started from the truth."""
    if kind == "skew":
        left, _, right = scipy.linalg.svd(theta)
        start = np.r_[left[:, 0], right[0]]
    else:
        sizes, vectors = np.linalg.eigh(theta)
        start = np.r_[vectors[:, -1] * sizes[-1] ** 0.5, vectors[:, 0] * (-sizes[0]) ** 0.5]

    def matrix(x):
        u, v = (x.view(complex) if kind == "hermitian" else x).reshape(2, -1)
        return (
            np.outer(u, v) - np.outer(v, u)
            if kind == "skew"
            else np.outer(u, u.conj()) - np.outer(v, v.conj())
        )

    def residuals(x):
        return (counts * values(arms, matrix(x)) - sums) / np.sqrt(np.maximum(counts, 1))

    found = scipy.optimize.least_squares(residuals, start.view(float), method="lm", xtol=1e-13, ftol=1e-13)
    return matrix(found.x)
