"""Each algorithm of `tests/support/pseudocode.py` against that NumPy version, for each round and seed.

The package runs 64 seeds by `sweep`, with a CPU device for each core. NumPy runs one seed on one core.
"""

import functools
import os
import sys

import jax
import numpy as np
from harness import ROOT, race, report, seconds

import lpa_jax as lpa

sys.path.append(str(ROOT / "tests/support"))
import pseudocode

jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
KEY, RNG, SEEDS, DELTA = jax.random.key(0), np.random.default_rng(0), 64, 0.1
LARGE, SMALL = (
    (lpa.arms.random_bilinear(KEY, 4 * d, 4 * d, d, d), lpa.arms.random_theta(KEY, d, d)) for d in (6, 3)
)
# The problem of RAGE's own benchmark: the entries, and a runner-up at the angle 0.01 to the best of them.
_ENTRIES = np.eye(9).reshape(9, 3, 3)
NEAR_TIE = (
    lpa.arms.as_arms([*_ENTRIES, np.cos(0.01) * _ENTRIES[0] + np.sin(0.01) * _ENTRIES[1]]),
    2 * _ENTRIES[0],
)
EXPLORATION, RIDGE = 1000, {"ridge": 1.0, "delta": DELTA, "multiplier": 1.0}
TOLD = {"noise": 1.0, "norm_bound": 1.0, **RIDGE}
ELIMINATING = {"noise": 1.0, "delta": DELTA, "reward_bound": 1.0}


def frank_wolfe(arms, differences):
    """The XY design by 200 steps, which is about where the code of RAGE's authors stops."""
    weights = np.full(len(arms), 1 / len(arms))
    for step in range(200):
        solved = differences @ np.linalg.inv((arms.T * weights) @ arms)
        variances = np.sum(solved * differences, axis=1)
        best = np.argmax((arms @ solved[variances.argmax()]) ** 2)
        weights = weights + 2 / (step + 3) * ((np.arange(len(arms)) == best) - weights)
    return weights, variances.max()


def to_one_percent(arms, differences):
    """The XY design to the package's certified gap, by multiplicative steps on the weights and their dual."""
    weights, dual = np.full(len(arms), 1 / len(arms)), np.full(len(differences), 1 / len(differences))
    while True:
        solved = differences @ np.linalg.inv((arms.T * weights) @ arms)
        variances = np.sum(solved * differences, axis=1)
        gains = np.sum(arms @ ((solved.T * dual) @ solved) * arms, axis=1)
        if variances.max() <= 1.01 * (dual @ variances) ** 2 / gains.max():
            return weights, variances.max()
        weights, dual = (
            weights * gains**0.5 + 1e-12 * gains.max() ** 0.5,
            dual * (variances / variances.max()) ** 0.5,
        )
        weights, dual = weights / weights.sum(), dual / dual.sum()


def glm_ucb(game, x, z, family, **schedule):
    link = pseudocode.link_of(family, 1.0, 1.0)
    pseudocode.glm_ucb(game, link, np.ones(36), 1.0, delta=DELTA, multiplier=1.0, **schedule)


def two_stages(name, game, x, z, family, **schedule):
    link, arms = pseudocode.link_of(family, 1.0, 1.0), game.arms()
    draws = RNG.integers(len(arms), size=EXPLORATION)
    stage = pseudocode.stein_stage(game, link, 1, DELTA, draws, arms.T @ arms / len(arms))
    outside = (200.0,) if name == "g_estt" else ()
    getattr(pseudocode, name)(game, link, stage, *outside, 1.0, **RIDGE, **schedule)


def low_loc(game, x, z, family):
    net = np.einsum("na,nb->nab", *RNG.normal(size=(2, 2048, 3))).reshape(2048, 9)
    pseudocode.low_loc(game, net / np.linalg.norm(net, axis=1, keepdims=True), **TOLD)


def compare(name, problem, horizon, in_numpy, remark="", **options):
    family = options.get("family", "gaussian")
    arms, theta = problem
    bandit, policy = (
        lpa.Bandit(arms, theta, family=family),
        getattr(lpa.policies, name)(delta=DELTA, **options),
    )
    dense, means = np.asarray(arms, float), np.asarray(bandit.means(None, arms), float)
    draws = RNG.normal(size=horizon) if family == "gaussian" else RNG.random(horizon)
    rounds = {}

    def reward(t, arm):
        return means[arm] + draws[t] if family == "gaussian" else float(draws[t] < means[arm])

    def theirs():
        game = pseudocode.Game(lambda t: dense, reward, horizon)
        in_numpy(game, *(np.asarray(side, float) for side in arms.features or (0, 0)), family)
        rounds["theirs"] = game.t

    def trial(key):
        trace = lpa.simulate(key, policy, bandit, horizon, checkpoints=1)
        return trace.step[-1] if trace.stopping_time is None else trace.stopping_time, trace.regret

    def ours():
        rounds["ours"] = lpa.sweep(trial, KEY, SEEDS)[0].sum(dtype=float)

    first = seconds(ours)
    numpy, package = race(theirs, ours, repeats=2)
    each = numpy / rounds["theirs"], package / rounds["ours"]
    detail = f"{each[1] * 1e6:.3g} µs against {each[0] * 1e6:.3g} µs; {first - package:.0f} s to compile"
    detail += f"; {rounds['ours'] / SEEDS:,.0f} rounds"
    report(f"{name}, {family}{remark}, against NumPy", each[0] / each[1], "×", at_least=20, detail=detail)


for family in ("gaussian", "bernoulli"):
    # NumPy fits on the package's schedule, so that both do the same work.
    schedule = {} if family == "gaussian" else {"batch": 8, "growth": 0.1}
    if family != "gaussian":  # for Gaussian rewards it is OFUL, which has a benchmark of its own
        compare("glm_ucb", LARGE, 10_000, functools.partial(glm_ucb, **schedule), family=family)
    for name in ("g_estt", "g_ests"):
        in_numpy = functools.partial(two_stages, name, **schedule)
        compare(name, LARGE, 10_000, in_numpy, family=family, exploration=EXPLORATION)
compare("low_loc", SMALL, 10_000, low_loc)
compare("falb", LARGE, 10_000, lambda game, x, z, _: pseudocode.falb(game, x, z, 64, **TOLD))
compare(
    "phased_elimination",
    SMALL,
    10**6,
    lambda game, *_: pseudocode.phased_elimination(game, tol=1e-2, **ELIMINATING),
)
compare("rage", SMALL, 10**6, lambda game, *_: pseudocode.rage(game, to_one_percent, **ELIMINATING))
compare(
    "rage",
    SMALL,
    10**6,
    lambda game, *_: pseudocode.rage(game, frank_wolfe, **ELIMINATING),
    remark=", with rougher designs in NumPy",
)
compare(
    "rage",
    NEAR_TIE,
    10**7,
    lambda game, *_: pseudocode.rage(game, to_one_percent, **ELIMINATING),
    ", near tie",
)
