"""`posterior` on ratings, against myFM.

Set MOVIELENS to your MovieLens 100k. Without it, the ratings are simulated.
"""

import os
import sys

import jax
import numpy as np
from harness import process, race, report, seconds, workspace
from screen_peers import myfm

import lpa_jax as lpa

SPLITS = 10


def simulated(path, rows, users):
    """Rank-3 ratings of 1,682 films."""
    rng = np.random.default_rng(0)
    user, film = np.divmod(rng.choice(users * 1682, rows, replace=False), 1682)
    taste = np.sum(rng.normal(size=(users, 3))[user] * rng.normal(size=(1682, 3))[film], axis=1)
    rating = np.clip(np.round(3.5 + 0.4 * taste + 0.8 * rng.normal(size=rows)), 1, 5)
    np.savetxt(path, np.c_[user, film, rating], "%d", ",", header="row,column,value", comments="")
    return path


def split(samples, seed):
    index, ratings = np.asarray(samples.index), np.asarray(samples.response, float)
    seen, hidden = np.split(np.random.default_rng(seed).permutation(len(index)), [len(index) * 4 // 5])
    training = lpa.Samples(samples.arms, index[seen], ratings[seen])
    return seen, hidden, lambda: lpa.posterior(jax.random.key(seed), training).matrix


def against_myfm(samples, seed):
    """The error and the seconds of each. myFM's prediction is not timed."""
    (seen, hidden, ours), results = split(samples, seed), []
    index, ratings = np.asarray(samples.index), np.asarray(samples.response, float)
    levels = np.transpose(np.divmod(index, samples.arms.shape[2]))
    laps = [
        seconds(lambda f=f: results.append(jax.block_until_ready(f())))
        for f in (ours, lambda: myfm(levels, seen, ratings[seen]))
    ]
    predictions = np.ravel(results[0])[index[hidden]], results[1](hidden)
    return *(np.sqrt(np.mean((each - ratings[hidden]) ** 2)) for each in predictions), *laps


if len(sys.argv) > 1:  # in a process of its own
    print(seconds(split(lpa.io.read_measurements(sys.argv[1]).samples, 0)[2]))
    sys.exit()

with workspace() as (folder, command):
    small, large = (
        simulated(folder / "small.csv", 100_000, 943),
        simulated(folder / "large.csv", 1_000_000, 9430),
    )
    path, name = (
        os.environ.get("MOVIELENS", small),
        "MovieLens 100k" if "MOVIELENS" in os.environ else "Simulated ratings",
    )
    samples = lpa.io.read_measurements(path).samples
    split(samples, 0)[2]()
    ours, theirs, fast, slow = np.mean([against_myfm(samples, seed) for seed in range(SPLITS)], axis=0)
    report(
        f"{name}: error above myFM's",
        ours - theirs,
        "",
        at_most=0.004,
        detail=f"{ours:.4f} against {theirs:.4f}",
    )
    report(
        "The same: speed", slow / fast, "× myFM's", at_least=1, detail=f"{fast:.1f} s against {slow:.1f} s"
    )
    _, memory, first = process(__file__, path)
    report("The same: memory", memory, "GB", at_most=2, detail=f"first call {float(first):.1f} s")
    elapsed, memory, _ = command("estimate", path)
    report("The same through lpa estimate", elapsed, "s", at_most=60, detail=f"{memory:.2f} GB")
    few, many = race(
        *(split(lpa.io.read_measurements(each).samples, 0)[2] for each in (small, large)), repeats=1
    )
    report(
        "Ten times the ratings and rows",
        many / few,
        "× the time",
        at_most=12,
        detail=f"{many:.0f} s, simulated",
    )

    table = np.random.default_rng(0).normal(size=(30, 40))
    programs = []
    for share in (0.1, 0.7):
        np.save(
            folder / "table.npy",
            np.where(np.random.default_rng(1).random(table.shape) < share, table, np.nan),
        )
        elapsed = command("next", folder / "table.npy")[0]
        programs.append(len(list(folder.glob("cache/*-cache"))))
    report("A later lpa next", programs[1] - programs[0], "compilations", detail=f"{elapsed:.1f} s")
