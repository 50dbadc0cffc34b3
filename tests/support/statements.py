"""Every policy as its paper states it, in float64 NumPy. Nothing here imports the package.

A statement follows the arms that a run pulled, and says how far the worst of them fell short of its own
choice, as a share of the spread of the scores. Least squares goes through QR, so raw features do it no harm.
"""

from typing import NamedTuple

import numpy as np
import oracles
from scipy.linalg import solve_triangular, sqrtm


class Run(NamedTuple):
    x: np.ndarray
    z: np.ndarray
    arm: np.ndarray
    reward: np.ndarray

    @property
    def arms(self):
        return oracles.outer_products(self.x, self.z)


def shortfall(scores, chosen):
    return (scores.max() - scores[chosen]) / (np.ptp(scores) or 1)


def ridge(rows, rewards, prior):
    """The estimate, and the triangular root of `V = rowsᵀ rows + diag(prior)`."""
    q, r = np.linalg.qr(np.vstack([rows, np.diag(prior**0.5)]))
    return solve_triangular(r, q[: len(rows)].T @ rewards), r


def widths(arms, root):
    return np.linalg.norm(solve_triangular(root, arms.T, trans="T"), axis=0)


def rotated(arms, estimate, rank):
    """The arms in the estimate's singular bases, and how many of each coordinate's two sides lie outside."""
    u, _, vt = np.linalg.svd(estimate)
    outside = np.add.outer(*(np.arange(d) >= rank for d in estimate.shape), dtype=int)
    return (u.T @ arms @ vt.T).reshape(len(arms), -1), outside.ravel()


def low_oful(run, estimate, rank, ridges, noise, delta, offset, start=0, replay=True):
    arms, outside = rotated(run.arms, estimate, rank)
    prior, first, worst = np.where(outside == 2, ridges[1], ridges[0]), 0 if replay else start, 0
    for t in range(start, len(run.arm)):
        theta, root = ridge(arms[run.arm[first:t]], run.reward[first:t], prior)
        information = 2 * np.log(abs(np.diag(root))).sum() - np.log(prior).sum() + 2 * np.log(1 / delta)
        scores = arms @ theta + (noise * np.sqrt(information) + offset) * widths(arms, root)
        worst = max(worst, shortfall(scores, run.arm[t]))
    return worst


def nuclear(run, n, penalty):
    """Proximal gradient with momentum, on the first n samples."""
    x, y = oracles.vectors(run.arms)[run.arm[:n]], run.reward[:n]
    gram, moment, shape = x.T @ x, x.T @ y, run.arms.shape[1:]
    step, theta = 1 / np.linalg.norm(gram, 2), np.zeros(len(gram))
    ahead = theta
    for i in range(3000):
        u, s, vt = np.linalg.svd((ahead + step * (moment - gram @ ahead)).reshape(shape, order="F"), False)
        new = (u * np.maximum(s - step * penalty, 0) @ vt).flatten(order="F")
        theta, ahead = new, new + i % 200 / (i % 200 + 3) * (new - theta)
    return theta.reshape(shape, order="F")


def lowpopart(run, window, weights, noise, pilot, pilot_error, delta, rank):
    q, chosen = oracles.covariance(run.arms, weights), run.arms[run.arm[window]]
    return oracles.truncated(
        oracles.lowpopart(chosen, run.reward[window], q, noise, pilot, pilot_error, delta)[1], rank
    )


def warm_lowpopart(run, n, weights, noise, bound, delta, rank):
    half, zero = n // 2, np.zeros(run.arms.shape[1:])
    pilot = lowpopart(run, slice(half), weights, noise, zero, bound, delta / 2, rank)
    residuals = run.reward[:half] - np.einsum("nab,ab->n", run.arms[run.arm[:half]].conj(), pilot).real
    error = max(2 * noise, min(np.sqrt(2 * np.mean(residuals**2)), noise + bound)) - noise
    return lowpopart(run, slice(half, n), weights, noise, pilot, error, delta / 2, rank)


def committed(run, n, estimate):
    values = np.einsum("kab,ab->k", run.arms, estimate)
    return max(shortfall(values, arm) for arm in set(run.arm[n:]))


def rank_fit(run, n, start, rank, penalty):
    """Two alternating ridge sweeps, from the best rank-r part of `start` in whitened features."""
    left_root, right_root = (sqrtm(side.T @ side).real for side in (run.x, run.z))
    right = np.linalg.solve(right_root, np.linalg.svd(left_root @ start @ right_root)[2][:rank].T)
    arms, y = run.arms[run.arm[:n]], run.reward[:n]
    for _ in range(2):
        right = np.linalg.qr(right)[0]
        rows = (arms @ right).reshape(n, -1)
        left = np.linalg.qr(ridge(rows, y, np.full(rows.shape[1], penalty))[0].reshape(-1, rank))[0]
        rows = (arms.mT @ left).reshape(n, -1)
        right = ridge(rows, y, np.full(rows.shape[1], penalty))[0].reshape(-1, rank)
    return left @ right.T


def ro_ucb(run, rank, penalty, radius, until, every):
    arms, worst = run.arms.reshape(len(run.arms), -1), 0
    means = np.zeros(len(arms))
    for t, arm in enumerate(run.arm):
        theta, root = ridge(arms[run.arm[:t]], run.reward[:t], np.full(arms.shape[1], penalty))
        if t and (t <= until or (t - until) % every == 0):
            means = arms @ rank_fit(run, t, theta.reshape(run.arms.shape[1:]), rank, penalty).ravel()
        worst = max(worst, shortfall(means + radius * widths(arms, root), arm))
    return worst


def _posterior(arms, run, noise, variances):
    theta, root = ridge(arms[run.arm], run.reward, noise**2 / variances)
    return theta, noise * np.linalg.inv(root)


def thompson(run, noise, bound, rank=None, spread=1.0):
    """The mean of every arm after the whole run, and a root of their covariance."""
    arms, p = run.arms.reshape(len(run.arms), -1), run.arms[0].size
    theta, root = _posterior(arms, run, noise, np.full(p, bound**2 / p))
    if rank is not None:
        plain = theta.reshape(run.arms.shape[1:])
        fitted = rank_fit(run, len(run.arm), plain, rank, noise**2 * p / bound**2)
        (arms, outside), blur = rotated(run.arms, fitted, rank), np.sum(root**2) / p
        found = np.mean(rotated(plain[None], fitted, rank)[0][0, outside == 2] ** 2)
        left = 4 * (blur / np.linalg.svd(fitted)[1][rank - 1]) ** 2 + max(
            found - blur * (1 - p * blur / bound**2), 0
        )
        variances = np.array([bound**2 / rank, bound**2 * min(3 / p, 1 / rank), min(left, bound**2 / p)])
        theta, root = _posterior(arms, run, noise, variances[outside])
    return arms @ theta, spread * arms @ root


def thompson_regret(rng, x, z, theta, noise, horizon):
    """Linear Thompson sampling with the prior `N(0, ‖Θ‖²/p)`, updated after `max(8, t/25)` rounds."""
    run, bound = Run(x, z, np.zeros(0, int), np.zeros(0)), np.linalg.norm(theta)
    truth = (x @ theta @ z.T).ravel()
    while len(run.arm) < horizon:
        (means, root), n = thompson(run, noise, bound), max(8, len(run.arm) // 25)
        arm = np.argmax(means + rng.normal(size=(n, theta.size)) @ root.T, axis=1)
        run = Run(x, z, np.r_[run.arm, arm], np.r_[run.reward, truth[arm] + noise * rng.normal(size=n)])
    return np.sum(truth.max() - truth[run.arm[:horizon]])
