"""`fit` and Thompson sampling on clicks and counts, and Thompson sampling that learns its scales.

`python clicks.py [fit] [thompson] [learn]`
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import lpa_jax as lpa

KEY = jax.random.key(2026)


def maximum_likelihood(x, z, counts, sums, theta, rank, family):
    """Told the rank, and started at the truth."""
    u, s, vt = np.linalg.svd(theta)
    start = np.r_[u[:, :rank], vt[:rank].T] * s[:rank] ** 0.5

    def loss(flat):
        left, right = np.split(flat.reshape(-1, rank), [len(theta)])
        eta = x @ left @ right.T @ z.T
        cumulant, mean = (
            (np.logaddexp(0, eta), scipy.special.expit(eta)) if family == "bernoulli" else (np.exp(eta),) * 2
        )
        slope = x.T @ (counts * mean - sums) @ z
        return np.sum(counts * cumulant - sums * eta), np.r_[slope @ right, slope.T @ left].ravel()

    left, right = np.split(
        scipy.optimize.minimize(loss, start.ravel(), jac=True).x.reshape(-1, rank), [len(theta)]
    )
    return left @ right.T


def fit_rows(family, rank, level, n, seeds=60, shape=(7, 4)):
    """The first feature is constant. The level lies in the leading direction, so it adds no rank."""
    ratios, covered, ranks = [], [], []
    for seed in range(seeds):
        rng = np.random.default_rng([seed, rank, n])
        x, z = (np.c_[np.ones(4 * d), rng.normal(size=(4 * d, d - 1)) / (d - 1) ** 0.5] for d in shape)
        left, right = (
            np.linalg.qr(np.c_[np.eye(d)[0] + 0.15 * rng.normal(size=d), rng.normal(size=(d, 2))])[0]
            for d in shape
        )
        theta = (left * np.array([level / left[0, 0] / right[0, 0], 2.0, 1.5]))[:, :rank] @ right[:, :rank].T
        arms = lpa.arms.bilinear(x, z)
        samples = lpa.sample(jax.random.fold_in(KEY, seed), arms, np.ones(len(arms)), theta, n, family=family)
        found, (counts, sums) = lpa.fit(samples), (np.reshape(each, (len(x), -1)) for each in samples.tally())
        best = maximum_likelihood(x, z, np.float64(counts), np.float64(sums), theta, rank, family)
        rates, (low, high) = samples.family.mean(arms.values(theta)), found.interval(arms)
        ratios.append([np.linalg.norm(found.matrix - theta), np.linalg.norm(best - theta)])
        covered.append(np.mean((low <= rates) & (rates <= high)))
        ranks.append(bool(found.converged) and found.rank == rank)
    print(
        f"{family}, rank {rank}, n = {n:,}, mean {sums.sum() / n:.3f}: error "
        f"{np.divide(*np.mean(ratios, 0)):.2f}× of "
        f"maximum likelihood, coverage {np.mean(covered):.3f}, right rank {np.mean(ranks):.2f}",
        flush=True,
    )


def regret(policy, bandit_for, horizon, seeds):
    def trial(key):
        a, b = jax.random.split(key)
        return lpa.simulate(b, policy, bandit_for(a), horizon).regret[-1]

    return lpa.sweep(trial, KEY, seeds)


def shown(values):
    return f"{values.mean():,.0f} ± {values.std(ddof=1) / len(values) ** 0.5:.0f}"


def thompson_rows(rank, norm):
    def bandit_for(key):
        a, b = jax.random.split(key)
        theta = norm * lpa.arms.random_theta(b, 6, 6, rank)
        return lpa.Bandit(lpa.arms.random_bilinear(a, 24, 24, 6, 6), theta, family="bernoulli")

    policies = {
        "low-rank": lpa.policies.lowrank_thompson(rank, norm_bound=norm, family="bernoulli"),
        "linear": lpa.policies.linear_thompson(norm_bound=norm, family="bernoulli"),
        "Gaussian low-rank": lpa.policies.lowrank_thompson(rank, noise=0.5, norm_bound=norm),
        "Gaussian low-rank, learning": lpa.policies.lowrank_thompson(rank, family="gaussian", learn=True),
    }
    results = [
        f"{name} {shown(regret(policy, bandit_for, 100_000, 120))}" for name, policy in policies.items()
    ]
    print(f"clicks, rank {rank}, norm {norm}:", "; ".join(results), flush=True)


def learning_rows(name, rank, entries):
    """The policy that is told the truth gets the rewards with no shift."""
    factory, told = getattr(lpa.policies, name), {"rank": rank} if name == "lowrank_thompson" else {}

    def bandit_for(key, scale=1.0, shift=0.0):
        a, b = jax.random.split(key)
        arms = lpa.arms.entries(8, 5) if entries else lpa.arms.random_bilinear(a, 16, 28, 4, 7)
        theta = scale * lpa.arms.random_theta(b, *arms.shape[1:], rank)
        shifted = jax.tree_util.Partial(lambda by, *given: by + jax.random.normal(*given), jnp.float32(shift))
        return lpa.Bandit(arms, theta, 0.5 * scale, distribution=shifted)

    truth = regret(factory(noise=0.5, norm_bound=1.0, **told), bandit_for, 20_000, 200).mean()

    def trial(key, scale, shift):
        a, b = jax.random.split(key)
        return (
            lpa.simulate(b, factory(learn=True, **told), bandit_for(a, scale, shift), 20_000).regret[-1]
            / scale
        )

    ratios = (
        lpa.sweep(trial, KEY, 200, grid={"scale": [1e-3, 1e3], "shift": [-3.0, 1e3]}).mean(axis=0) / truth
    )
    print(
        f"{name}, rank {rank}, {'entries' if entries else 'bilinear'}: {ratios.min():.2f}× to "
        f"{ratios.max():.2f}×",
        flush=True,
    )


if __name__ == "__main__":
    parts = sys.argv[1:] or ["fit", "thompson", "learn"]
    for family, level, n in [
        ("bernoulli", -1.5, 30_000),
        ("bernoulli", -4.8, 300_000),
        ("poisson", 1.5, 3000),
        ("poisson", -3.0, 60_000),
    ] * ("fit" in parts):
        for rank in (1, 2, 3):
            fit_rows(family, rank, level, n)
    for rank, norm in [(1, 1.0), (1, 3.0), (2, 3.0)] * ("thompson" in parts):
        thompson_rows(rank, norm)
    for name in ["linear_thompson", "lowrank_thompson"] * ("learn" in parts):
        for rank, entries in ((1, False), (3, False), (2, True)):
            learning_rows(name, rank, entries)
