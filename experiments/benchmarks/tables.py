"""`lpa estimate` on ratings. Set MOVIELENS to your copy of MovieLens 100k; without it, they are simulated."""

import os

import numpy as np
from harness import report, workspace


def simulated(path, rows, users):
    """Rank-3 ratings of 1,682 films."""
    rng = np.random.default_rng(0)
    user, film = np.divmod(rng.choice(users * 1682, rows, replace=False), 1682)
    taste = np.sum(rng.normal(size=(users, 3))[user] * rng.normal(size=(1682, 3))[film], axis=1)
    rating = np.clip(np.round(3.5 + 0.4 * taste + 0.8 * rng.normal(size=rows)), 1, 5)
    np.savetxt(path, np.c_[user, film, rating], "%d", ",", header="row,column,value", comments="")
    return path


with workspace() as (folder, lpa):
    small = lpa("estimate", simulated(folder / "small.csv", 100_000, 943))
    large = lpa("estimate", simulated(folder / "large.csv", 1_000_000, 9430))
    detail = f"{small[0]:.0f} s and {large[0]:.0f} s; simulated, with ten times the users"
    report("lpa estimate on ten times the rows", large[0] / small[0], "× the time", at_most=12, detail=detail)
    name = "MovieLens 100k" if "MOVIELENS" in os.environ else "100,000 simulated ratings"
    elapsed, memory, _ = lpa("estimate", os.environ["MOVIELENS"]) if "MOVIELENS" in os.environ else small
    report(f"lpa estimate on {name}", elapsed, "s", at_most=60)
    report("The same: memory", memory, "GB", at_most=2)
