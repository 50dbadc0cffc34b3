"""One case of the benchmark of trials, in a process of its own. It prints its times as JSON."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness import race, seconds

import lpa_jax as lpa

KEY, NOISE = jax.random.key(0), 0.1
FOR_ARMS, FOR_THETA, FOR_SEEDS = jax.random.split(KEY, 3)
PROBLEMS = {  # the arms, n, and whether each one-sample estimator has rank one
    "3×3, 150 arms": lambda: (lpa.arms.frobenius_sphere(FOR_ARMS, 150, 3, 3), 1000, False),
    "6×6, 576 arms": lambda: (lpa.arms.frobenius_sphere(FOR_ARMS, 576, 6, 6), 10_000, False),
    "6×6, 24×24 bilinear arms": lambda: (lpa.arms.random_bilinear(FOR_ARMS, 24, 24, 6, 6), 10_000, True),
    "6×6 entries": lambda: (lpa.arms.entries(6, 6), 10_000, True),
}


def problem(case):
    arms, n, rank_one = PROBLEMS[case]()
    weights = lpa.optimal_design(arms, product="bilinear" in case).weights
    return arms, weights, lpa.arms.random_theta(FOR_THETA, *arms.shape[1:]), n, rank_one


def trial(case):
    from numba_trial import numba_trials

    arms, weights, theta, n, rank_one = problem(case)

    def error(key):
        samples = lpa.sample(key, arms, weights, theta, n, NOISE)
        return jnp.linalg.norm(lpa.lowpopart(samples, NOISE, pilot_error=1.0, rank=1).matrix - theta)

    seeds, batched, loop = (
        10**7 // n,
        jax.jit(jax.vmap(error)),
        numba_trials(arms, weights, theta, n, NOISE, rank_one),
    )
    keys = jax.random.split(FOR_SEEDS, seeds)
    runs = {
        "numba": lambda: loop(seeds),
        "jit(vmap)": lambda: batched(keys),
        "sweep": lambda: lpa.sweep(error, FOR_SEEDS, seeds),
    }
    first = {name: seconds(run) for name, run in runs.items()}
    best = dict(zip(runs, race(*runs.values(), repeats=7), strict=True))
    theirs, ours = loop(seeds), runs["sweep"]()
    assert abs(ours.mean() - theirs.mean()) < 4 * np.sqrt((ours.var() + theirs.var()) / seeds), (
        "errors differ"
    )
    return {name: lap / (seeds * n) * 1e9 for name, lap in best.items()} | {
        "compile": {k: first[k] - best[k] for k in runs}
    }


def catoni(shape):
    matrices = np.random.default_rng(0).normal(size=(50_000, *map(int, shape.split("×")))).astype(np.float32)
    first = seconds(lambda: lpa.catoni(matrices))
    ours, theirs = race(lambda: lpa.catoni(matrices), lambda: np.linalg.svd(matrices, full_matrices=False))
    return {"ours": ours, "numpy": theirs, "compile": first - ours}


def fit(case):
    arms, weights, theta, n, _ = problem(case)

    seeds = 2 * 10**6 // n

    def sweep_of(estimator):
        def error(key):
            return jnp.linalg.norm(estimator(lpa.sample(key, arms, weights, theta, n, NOISE)).matrix - theta)

        return lambda: lpa.sweep(error, FOR_SEEDS, seeds)

    runs = sweep_of(lpa.fit), sweep_of(lambda samples: lpa.lowpopart(samples, NOISE, pilot_error=1.0, rank=1))
    first = seconds(runs[0])
    with_fit, with_lowpopart = race(*runs, repeats=3)
    return {"fit": with_fit / seeds, "lowpopart": with_lowpopart / seeds, "compile": first - with_fit}


print(json.dumps({"trial": trial, "catoni": catoni, "fit": fit}[sys.argv[1]](sys.argv[2])))
