"""The work of the benchmark `edits`. A process runs one case, with whichever lpa_jax is on its path.

Usage: edit_cases.py CASE BY, where BY is "package" or "plain". Each line of input asks for a run, as
"first 32" or "edited 32": the version of the estimator, and the seeds. The answer is a line with the
processor seconds of that run, and of the process so far.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import plain_bandits
import plain_estimation
import problems
from trial_tables import trial_tables

import lpa_jax as lpa

HORIZON, FIXED_EXPLORATION = 10_000, 2000


def first_estimate(arms, counts, sums):
    """Ridge regression, cut to rank one."""
    gram = arms.gram(counts) + jnp.eye(problems.SIDE**2)
    full = jnp.linalg.solve(gram, arms.combine(sums).ravel()).reshape(problems.SIDE, -1)
    u, s, vt = jnp.linalg.svd(full)
    return s[0] * jnp.outer(u[:, 0], vt[0])


def edited_estimate(arms, counts, sums):
    """The same, with the singular values shrunk by their median."""
    gram = arms.gram(counts) + jnp.eye(problems.SIDE**2)
    full = jnp.linalg.solve(gram, arms.combine(sums).ravel()).reshape(problems.SIDE, -1)
    u, s, vt = jnp.linalg.svd(full)
    return u * jnp.maximum(s - jnp.median(s), 0) @ vt


def unit_vectors(key, *shape):
    vectors = jax.random.normal(key, shape)
    return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True)


def on_own_bandit(regret):
    """Each seed draws its own bilinear arms and its own Θ*."""

    def trial(key):
        for_bandit, for_play = jax.random.split(key)
        x, z, ends = unit_vectors(for_bandit, 3, problems.FEATURES, problems.SIDE)
        return regret(for_play, x, z, jnp.outer(ends[0], ends[1]))

    return trial


def played(policy):
    def regret(key, x, z, theta):
        return lpa.simulate(key, policy, lpa.Bandit(lpa.arms.bilinear(x, z), theta), HORIZON).regret[-1]

    return on_own_bandit(regret)


def on_own_arms(hardness):
    def trial(key):
        arms = unit_vectors(key, problems.DESIGN_ARMS, problems.DESIGN_SIDE**2)
        return hardness(key, arms.reshape(-1, problems.DESIGN_SIDE, problems.DESIGN_SIDE))

    return trial


def by_package(case, estimate):
    def estimator(samples):
        return estimate(samples.arms, *samples.tally())

    refining = functools.partial(lpa.policies.explore_then_refine, "B", estimator, rank=1)
    return {
        "fixed": lambda: played(refining(exploration=FIXED_EXPLORATION)),
        "default": lambda: played(refining()),
        "oful": lambda: played(lpa.policies.oful()),
        "lpa_estr": lambda: played(lpa.policies.lpa_estr()),
        "fit": problems.fit_trial,
        "trial": problems.lowpopart_trial,
        "design": lambda: on_own_arms(problems.b_min),
    }[case]()


def by_plain_jax(case, estimate):
    def estimator(arms, weights, hardness, arm, reward, live):
        return estimate(arms, *jax.ops.segment_sum(jnp.c_[live, reward], arm, arms.count).T)

    def script(function, **options):
        return on_own_bandit(functools.partial(function, horizon=HORIZON, **options))

    if case in ("fit", "trial"):
        arms, weights, theta = problems.readme_problem()
        sizes = problems.SAMPLES, problems.NOISE
        tables = trial_tables(arms, weights, theta, *sizes)
        if case == "fit":
            return plain_estimation.fit_trial(tables, arms, *sizes)
        return plain_estimation.lowpopart_trial(tables, *sizes, scatter=True)
    return {
        "default": script(plain_bandits.lpa_estr, estimator=estimator),
        "oful": script(plain_bandits.oful, product=jnp.matmul),
        "lpa_estr": script(plain_bandits.lpa_estr),
        "design": on_own_arms(functools.partial(plain_estimation.b_min, gap=problems.DESIGN_GAP)),
    }["default" if case == "fixed" else case]


@functools.cache
def runner(case, by, version, seeds):
    key, estimate = jax.random.key(1), {"first": first_estimate, "edited": edited_estimate}[version]
    if by == "package":
        return functools.partial(lpa.sweep, by_package(case, estimate), key, seeds)
    return functools.partial(jax.jit(jax.vmap(by_plain_jax(case, estimate))), jax.random.split(key, seeds))


def main(case, by):
    if by == "package" and hasattr(lpa, "configure"):  # The release has none.
        lpa.configure(devices=1)
    for version, seeds in map(str.split, sys.stdin):
        run, start = runner(case, by, version, int(seeds)), time.process_time()
        jax.block_until_ready(run())
        print(time.process_time() - start, time.process_time(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
