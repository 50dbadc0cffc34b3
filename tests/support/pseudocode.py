"""The pseudocode of G-ESTT, G-ESTS, GLM-UCB, LowLOC, ε-FALB, phased elimination and RAGE, in float64 NumPy.

Nothing here imports the package. Each function plays a `Game` to its horizon, round by round. The tests give
it the noise of one of the package's runs, and the benchmarks time it.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Game:
    """`offer(t)` gives round t's arms, shape (K, d1, d2), and `reward(t, arm)` what pulling one gives."""

    def __init__(self, offer, reward, horizon):
        self.offer, self.reward, self.horizon = offer, reward, horizon
        self.shape = offer(0).shape[1:]
        self.chosen, self.t = [], 0

    def arms(self):
        offered = self.offer(self.t)
        return offered.reshape(len(offered), -1)

    def pull(self, arm):
        self.chosen.append(arm)
        self.t += 1
        return self.reward(self.t - 1, arm)

    def is_over(self):
        return self.t == self.horizon


class Link(NamedTuple):
    mean: Callable
    slope: Callable
    c: float
    k: float
    noise: float
    reward_bound: float


def link_of(family, bound, noise):
    if family == "gaussian":
        return Link(lambda eta: eta, np.ones_like, 1, 1, noise, bound)
    if family == "poisson":
        return Link(np.exp, np.exp, np.exp(-bound), np.exp(bound), np.exp(bound / 2), np.exp(bound) - 1)
    least = expit(bound) * expit(-bound)
    return Link(expit, lambda eta: expit(eta) * expit(-eta), least, 0.25, 0.5, expit(bound) - 0.5)


def widths(arms, inverse):
    return np.sqrt(np.sum(arms @ inverse * arms, axis=1))


def penalised_mle(link, x, y, ridges, theta):
    """Newton's method from `theta`, with steps of at most one in any η."""
    while True:
        eta = x @ theta
        hessian = (x.T * link.slope(eta)) @ x + np.diag(ridges)
        step = np.linalg.solve(hessian, x.T @ (y - link.mean(eta)) - ridges * theta)
        moved = np.abs(x @ step).max(initial=0)
        theta = theta + step / max(moved, 1)
        if moved < 1e-6:
            return theta


def glm_ucb(game, link, ridges, offset, *, delta, multiplier, batch=1, growth=0, basis=None, earlier=None):
    """On the coordinates `arm @ basis`, after the `earlier` arms and rewards."""
    basis = np.eye(len(ridges)) if basis is None else basis
    x, y, start = np.zeros((game.horizon, len(ridges))), np.zeros(game.horizon), game.t
    if earlier is not None:
        x[:start], y[:start] = earlier[0] @ basis, earlier[1]
    v, moment = np.diag(ridges / link.c) + x.T @ x, x.T @ y
    theta, next_fit = np.zeros(len(ridges)), 0
    while not game.is_over():
        t, arms = game.t, game.arms() @ basis
        inverse = np.linalg.inv(v)
        if link.slope is np.ones_like:
            theta = inverse @ moment
        elif t - start == next_fit:
            theta = penalised_mle(link, x[:t], y[:t], ridges, theta)
            next_fit += int(max(batch, growth * next_fit))
        information = np.linalg.slogdet(v)[1] - np.log(ridges / link.c).sum()
        radius = (
            link.k / link.c * (link.noise * np.sqrt(information - 2 * np.log(delta)) + link.c**0.5 * offset)
        )
        arm = np.argmax(link.mean(arms @ theta) + multiplier * radius * widths(arms, inverse))
        x[t], y[t] = arms[arm], game.pull(arm)
        v, moment = v + np.outer(x[t], x[t]), moment + y[t] * x[t]
    return theta


def stein_stage(game, link, rank, delta, draws, covariance=None):
    """Pull the `draws`. Gives the rotation, whether each coordinate is outside both subspaces, and the data.

    Without a `covariance` of the arms, it takes that of the pulled ones.
    """
    x, y = map(np.array, zip(*[(game.arms()[arm], game.pull(arm)) for arm in draws], strict=True))
    inverse, (d1, d2) = np.linalg.inv(x.T @ x / len(x) if covariance is None else covariance), game.shape
    moment = (4 * link.noise**2 + link.reward_bound**2) * np.diag(inverse).max()
    nu = np.sqrt(2 * np.log(2 * (d1 + d2) / delta) / (moment * (d1 + d2) * len(x)))
    total = np.zeros((d1 + d2, d1 + d2))
    for arm, reward in zip(x, y - link.mean(0.0), strict=True):
        term = nu * reward * (inverse @ arm).reshape(d1, d2)
        values, vectors = np.linalg.eigh(np.block([[np.zeros((d1, d1)), term], [term.T, np.zeros((d2, d2))]]))
        total += vectors * np.sign(values) * np.log(1 + np.abs(values) + values**2 / 2) @ vectors.T
    u, _, vt = np.linalg.svd(total[:d1, d1:] / (nu * len(x)))
    return np.kron(u, vt.T), np.outer(np.arange(d1) >= rank, np.arange(d2) >= rank).ravel(), (x, y)


def g_estt(game, link, stage, outside_ridge, offset, *, ridge, delta, **second):
    rotation, outside, data = stage
    ridges = np.where(outside, outside_ridge, ridge)
    theta = glm_ucb(game, link, ridges, offset, delta=delta / 2, basis=rotation, earlier=data, **second)
    return rotation @ theta


def g_ests(game, link, stage, offset, *, ridge, delta, **second):
    rotation, outside, data = stage
    kept = rotation[:, ~outside]
    ridges = np.full(kept.shape[1], ridge)
    return kept @ glm_ucb(game, link, ridges, offset, delta=delta / 2, basis=kept, earlier=data, **second)


def low_loc(game, net, reward_bound, *, noise, delta, ridge, norm_bound, multiplier):
    """`net` has a flattened matrix in each row."""
    rate = 1 / (2 * (2 * reward_bound + noise * np.sqrt(2 * np.log(2 * game.horizon / delta))) ** 2)
    regret = np.log(len(net)) / rate
    beta = noise**2 + 2 * regret + 32 * noise**2 * np.log((8**0.5 + np.sqrt(1 + regret / noise**2)) / delta)
    radius = multiplier * np.sqrt(ridge * norm_bound**2 + beta)
    v, moment, losses = ridge * np.eye(net.shape[1]), np.zeros(net.shape[1]), np.zeros(len(net))
    while not game.is_over():
        arms, inverse = game.arms(), np.linalg.inv(v)
        arm = np.argmax(arms @ (inverse @ moment) + radius * widths(arms, inverse))
        predictions, weights = net @ arms[arm], np.exp(-rate * (losses - losses.min()))
        forecast = weights @ predictions / weights.sum()
        losses += (predictions - game.pull(arm)) ** 2
        v, moment = v + np.outer(arms[arm], arms[arm]), moment + forecast * arms[arm]


def farthest_points(features, size):
    taken = [np.argmax(np.linalg.norm(features, axis=1))]
    while len(taken) < min(size, len(features)):
        taken.append(np.argmax(np.linalg.norm(features[:, None] - features[taken], axis=2).min(axis=1)))
    return np.sort(taken)


def falb(game, x, z, size, *, noise, delta, ridge, norm_bound, multiplier):
    """Gives the survivors."""
    alive = (farthest_points(x, size)[:, None] * len(z) + farthest_points(z, size)).ravel()
    arms, stage = game.arms(), 1
    reward_bound = norm_bound * np.linalg.norm(arms, axis=1).max()
    v, moment = ridge * np.eye(arms.shape[1]), np.zeros(arms.shape[1])
    while not game.is_over():
        inverse, information = np.linalg.inv(v), np.linalg.slogdet(v / ridge)[1]
        radius = multiplier * (noise * np.sqrt(information - 2 * np.log(delta)) + ridge**0.5 * norm_bound)
        errors = radius * widths(arms[alive], inverse)
        bounds, least = arms[alive] @ (inverse @ moment) + errors, reward_bound / np.sqrt(game.horizon)
        if game.t and least < errors.max() <= reward_bound * 2.0**-stage:
            kept = bounds >= bounds.max() - 2 * reward_bound * 2.0**-stage
            alive, errors, bounds, stage = alive[kept], errors[kept], bounds[kept], stage + 1
        arm = alive[np.argmax(bounds if errors.max() <= least else errors)]
        v, moment = v + np.outer(arms[arm], arms[arm]), moment + game.pull(arm) * arms[arm]
    return alive


def measured(game, shares):
    """Pull the arms in turn, by falling share. Gives least squares and V⁺, or nothing if time runs out."""
    arms, sums, owed = game.arms(), np.zeros(len(shares)), list(np.argsort(-shares, kind="stable"))
    for done in range(shares.max()):
        while shares[owed[-1]] <= done:
            owed.pop()
        for arm in owed:
            if game.is_over():
                return None
            sums[arm] += game.pull(arm)
    inverse = np.linalg.pinv((arms.T * shares) @ arms, 1e-11, hermitian=True)
    return inverse @ (arms.T @ sums), inverse


def g_design(arms, tol):
    """By the multiplicative algorithm, on the arms' span. Gives the weights and the largest variance."""
    u, s, _ = np.linalg.svd(arms, full_matrices=False)
    arms, weights = u[:, s > 1e-10 * s[0]], np.full(len(arms), 1 / len(arms))
    while True:
        variances = widths(arms, np.linalg.inv((arms.T * weights) @ arms)) ** 2
        if variances.max() <= (1 + tol) * arms.shape[1]:
            return weights, variances.max()
        weights = weights * variances / arms.shape[1]


def phased_elimination(game, *, noise, delta, reward_bound, tol):
    """Gives the answer, at the round where it is found."""
    arms = game.arms()
    alive = np.arange(len(arms))
    for stage in itertools.count(1):
        (weights, value), accuracy = g_design(arms[alive], tol), reward_bound * 2.0**-stage
        rounds = 2 * noise**2 * value * np.log(len(arms) * stage * (stage + 1) / delta) / accuracy**2
        shares = np.zeros(len(arms), int)
        shares[alive] = np.maximum(np.ceil(rounds * weights), 1)
        if (fit := measured(game, shares)) is None:
            return None
        means = arms[alive] @ fit[0]
        if len(alive := alive[means.max() - means <= 2 * accuracy]) == 1:
            return alive[0]


def rage(game, xy_design, *, noise, delta, reward_bound):
    """`xy_design(arms, differences)` gives the weights and the largest variance."""
    arms = game.arms()
    alive = np.arange(len(arms))
    for stage in itertools.count(1):
        first, second = np.triu_indices(len(alive), 1)
        weights, rho = xy_design(arms, arms[alive[first]] - arms[alive[second]])
        log = np.log(2 * len(arms) ** 2 * stage**2 / delta)
        rounds = 2 * noise**2 * rho * log * 4**stage / reward_bound**2
        if (fit := measured(game, np.maximum(np.ceil(rounds * weights), 1).astype(int))) is None:
            return None
        theta, inverse = fit
        leads = [arms[alive] - arms[arm] for arm in alive]
        beaten = [np.any(y @ theta > noise * np.sqrt(2 * log) * widths(y, inverse)) for y in leads]
        if len(alive := alive[~np.array(beaten)]) == 1:
            return alive[0]
