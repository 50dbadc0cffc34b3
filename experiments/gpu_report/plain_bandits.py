"""OFUL, LPA-ESTR and low-rank Thompson sampling as plain JAX scripts, each of which gives its regret.

They are for bilinear arms `x zᵀ` of unit length, a square Θ* of rank one, σ = 1, and the default constants.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from plain_estimation import b_design, fused_product, psi, solve, sweep, top_direction

DRAWS = 32
"""The posterior draws that the rounds of an epoch share."""
_DELTA, _DESIGN_GAP = 0.2, 1e-3


class Pairs:
    """The arms, by their features. Nothing here has a row for each arm and a column for each entry."""

    def __init__(self, x, z):
        self.x, self.z, self.side, self.count = x, z, x.shape[1], len(x) * len(z)
        self._xx, self._zz = ((f[:, :, None] * f[:, None]).reshape(len(f), -1) for f in (x, z))

    def values(self, matrix, product=jnp.matmul):
        return product(self.x, product(matrix.reshape(self.side, -1), self.z.T)).ravel()

    def combine(self, weights):
        return (self.x.T @ weights.reshape(len(self.x), -1) @ self.z).ravel()

    def gram(self, weights):
        return self._regrouped(self._xx.T @ weights.reshape(len(self.x), -1) @ self._zz)

    def quadratic(self, matrix):
        return (self._xx @ self._regrouped(matrix) @ self._zz.T).ravel()

    def _regrouped(self, matrix):
        """From the indices (ij, kl) to (ik, jl), and back."""
        return matrix.reshape((self.side,) * 4).transpose(0, 2, 1, 3).reshape(matrix.shape)


def _optimistic_regret(key, arms, truth, regression, offset, rounds, counted, product):
    """Play `rounds` by rank-one updates, and give the regret of the first `counted` of them."""
    gaps = truth.max() - truth

    def one_round(state, given):
        (inverse, means, squares, information), regret = state
        t, error = given
        radius = jnp.sqrt(information + 2 * math.log(1 / _DELTA)) + offset
        arm = jnp.argmax(means + radius * jnp.sqrt(squares))
        row, column = jnp.divmod(arm, len(arms.z))
        u = product(inverse, jnp.outer(arms.x[row], arms.z[column]).reshape(-1, 1))
        v, s = arms.values(u, product), 1 + squares[arm]
        means += v * ((truth[arm] + error - means[arm]) / s)
        updated = inverse - u * (u.T / s), means, jnp.abs(squares - v * v * (1 / s)), information + jnp.log(s)
        return (updated, regret + gaps[arm] * (t < counted)), None

    given = jnp.arange(rounds), jax.random.normal(key, (rounds,))
    return lax.scan(one_round, (regression, 0.0), given, unroll=4)[0][1]


def oful(key, x, z, theta, horizon, product):
    arms = Pairs(x, z)
    start = jnp.eye(theta.size), jnp.zeros(arms.count), jnp.ones(arms.count), jnp.float32(0)
    return _optimistic_regret(key, arms, arms.values(theta), start, 1.0, horizon, horizon, product)


def _by_block(left, right, inner, cross, complement):
    """The p×p matrix with these eigenvalues on the blocks of the subspaces of two unit vectors."""
    u, v, eye = jnp.outer(left, left), jnp.outer(right, right), jnp.eye(len(left))
    mixed = jnp.kron(u, eye - v) + jnp.kron(eye - u, v)
    return inner * jnp.kron(u, v) + cross * mixed + complement * jnp.kron(eye - u, eye - v)


def _unit(vector):
    return vector / jnp.linalg.norm(vector)


def lowpopart(arms, weights, hardness, arm, reward, live):
    """With one SVD for each arm."""
    d, dense = arms.side, jnp.einsum("ri,cj->rcij", arms.x, arms.z).reshape(arms.count, -1)
    u, s, vt = jnp.linalg.svd((dense @ solve(arms.gram(weights), jnp.eye(d * d))).reshape(-1, d, d))
    nu = jnp.sqrt(2 * math.log(2 * d / _DELTA) / (hardness * live.sum())) / 2
    totals = jax.ops.segment_sum(psi(nu * reward[:, None] * s[arm]), arm, arms.count)
    return jnp.einsum("kir,kr,krj->ij", u, totals, vt)


def lpa_estr(key, x, z, theta, horizon, estimator=lowpopart):
    arms, (for_arms, for_noise, for_play) = Pairs(x, z), jax.random.split(key, 3)
    truth, d, eye = arms.values(theta), arms.side, jnp.eye(theta.size)
    weights, hardness = b_design(arms.gram, arms.quadratic, arms.count, d, _DESIGN_GAP)

    # Explore. Shapes are fixed, so the whole horizon is drawn, and the rounds past n₀ are masked.
    explored = jnp.minimum(jnp.ceil(jnp.sqrt(d**0.5 * hardness * horizon)), horizon)
    arm = jax.random.choice(for_arms, arms.count, (horizon,), p=weights)
    live = jnp.arange(horizon) < explored
    reward = live * (truth[arm] + jax.random.normal(for_noise, (horizon,)))
    counts, sums = jax.ops.segment_sum(jnp.c_[live, reward], arm, arms.count).T
    estimate = estimator(arms, weights, hardness, arm, reward, live)

    # LowOFUL, from the exploration's samples.
    right, rest = top_direction(estimate), jnp.maximum(horizon - explored, 1)
    outside = rest / (d * jnp.log1p(rest))
    precision = _by_block(_unit(estimate @ right), right, 1, 1, outside) + arms.gram(counts)
    # One factor gives both. Two batched LAPACK calls side by side can deadlock a CPU's thread pool.
    factor = jnp.linalg.cholesky(precision)
    inverse = jax.scipy.linalg.cho_solve((factor, True), eye)
    information = 2 * jnp.log(jnp.diag(factor)).sum() - (d - 1) ** 2 * jnp.log(outside)
    start = inverse, arms.values(inverse @ arms.combine(sums)), arms.quadratic(inverse), information
    # B is at least d³, so no seed has more rounds left than this.
    longest, offset = max(0, horizon - int(math.sqrt(d**3.5 * horizon))), 1 + hardness / explored
    later = _optimistic_regret(
        for_play, arms, truth, start, offset, longest, horizon - explored, fused_product
    )
    return counts @ (truth.max() - truth) + later


def thompson_epochs(horizon):
    ends = [0]
    while ends[-1] < horizon:
        ends.append(min(horizon, ends[-1] + max(8, math.ceil(0.04 * ends[-1]))))
    return np.diff(ends)


def lowrank_thompson(key, x, z, theta, horizon):
    """The rounds that share a draw pull one arm, so their rewards are drawn as one sum."""
    arms, d, p = Pairs(x, z), len(theta), theta.size
    truth, eye, lengths = arms.values(theta), jnp.eye(p), thompson_epochs(horizon)

    def prior_precision(gram, moments):
        precision = gram + p * eye
        covariance = solve(precision, eye)
        mean, variance = (covariance @ moments).reshape(d, d), jnp.trace(covariance) / p
        right = top_direction(mean)[:, None]
        for _ in range(2):
            left, right = sweep(precision.reshape(d, d, d, d), moments.reshape(d, d), right)
        size = jnp.linalg.norm(left) * jnp.linalg.norm(right)
        left, right = _unit(left[:, 0]), _unit(right[:, 0])
        outside = mean.ravel() @ _by_block(left, right, 0, 0, 1) @ mean.ravel() / (d - 1) ** 2
        complement = (2 * variance / size) ** 2 + jnp.maximum(outside - variance * (1 - p * variance), 0)
        return _by_block(left, right, 1, p / 3, 1 / jnp.minimum(complement, 1 / p))

    def epoch(state, given):
        (counts, sums, mean, factor), (key, length, spread) = state, given
        for_draws, for_noise = jax.random.split(key)
        steps = jax.scipy.linalg.solve_triangular(factor.T, jax.random.normal(for_draws, (p, DRAWS)))
        pulled = jax.vmap(arms.values)(mean + spread * steps.T).argmax(axis=1)
        pulls = (length - jnp.arange(DRAWS) + DRAWS - 1) // DRAWS
        rewards = pulls * truth[pulled] + jnp.sqrt(pulls) * jax.random.normal(for_noise, (DRAWS,))
        counts, sums = counts.at[pulled].add(pulls), sums.at[pulled].add(rewards)
        gram, moments = arms.gram(counts), arms.combine(sums)
        factor = jnp.linalg.cholesky(gram + prior_precision(gram, moments))
        return (counts, sums, jax.scipy.linalg.cho_solve((factor, True), moments), factor), None

    spreads = np.r_[1, 0.75 * np.sqrt(0.6 * np.minimum(np.log1p(horizon / lengths.cumsum()[:-1]), 4))]
    start = jnp.zeros(arms.count), jnp.zeros(arms.count), jnp.zeros(p), p**0.5 * eye
    (counts, *_), _ = lax.scan(epoch, start, (jax.random.split(key, len(lengths)), lengths, spreads))
    return counts @ (truth.max() - truth)
