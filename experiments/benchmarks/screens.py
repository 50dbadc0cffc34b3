"""`posterior` and `propose` on real screens, against a Gaussian process and myFM.

Set SCREENS to your filled tables, with `;` between them, each as `FILE` or `FILE:COLUMNS`.
"""

import os
import sys
from pathlib import Path

import jax
import numpy as np
from harness import report
from screen_peers import gaussian_process, myfm

import lpa_jax as lpa
from lpa_jax.io.descriptors import levels_of, side_information
from lpa_jax.io.listing import pivoted
from lpa_jax.io.tables import read_listing

SPLITS, SEARCHES = 10, 20


class Screen:
    def __init__(self, given):
        path, _, columns = given.partition(":")
        listing = read_listing(path, lpa.io.Dialect(columns=tuple(filter(None, columns.split(",")))))
        self.name, self.table = Path(path).stem, pivoted(listing)
        self.values, self.features = self.table.ravel(), list(map(side_information, listing.sides))
        lines = np.indices(self.table.shape).reshape(2, -1)
        self.levels = np.transpose(
            [
                np.unique(levels, return_inverse=True)[1][line]
                for side, line in zip(listing.sides, lines, strict=True)
                for levels in levels_of(side)
            ]
        )

    def order(self, seed):
        return np.random.default_rng([2026, seed]).permutation(self.values.size)

    def believe(self, seen):
        samples = lpa.Samples(lpa.arms.entries(*self.table.shape), seen, self.values[seen])
        return lpa.posterior(jax.random.key(int(seen.sum())), samples, *self.features)

    def error(self, predicted, seen):
        return np.sqrt(np.mean(np.delete(np.ravel(predicted) - self.values, seen) ** 2))

    def search(self, seed, rule):
        """12% of the cells, at most 240, in six equal batches. The first is random."""
        size = min(240, int(0.12 * self.values.size)) // 6
        seen = self.order(seed)[: 6 * size if rule == "random" else size]
        while len(seen) < 6 * size:
            if rule == "process":
                mean, sd = gaussian_process(self.levels, seen, self.values[seen])
                order = np.argsort(-mean - sd / 2)
                chosen = order[~np.isin(order, seen)][:size]
            else:
                chosen = lpa.propose(jax.random.key(seed + 100 * len(seen)), self.believe(seen), size, rule)
            seen = np.r_[seen, chosen]
        return seen


def hidden_cells(screen, share):
    rows = []
    for seed in range(SPLITS):
        seen = screen.order(seed)[: int(share * screen.values.size)]
        belief, given = screen.believe(seen), (screen.levels, seen, screen.values[seen])
        by_lines = myfm(np.indices(screen.table.shape).reshape(2, -1).T, *given[1:])
        peers = (
            gaussian_process(*given)[0],
            *(model(np.arange(screen.values.size)) for model in (myfm(*given), by_lines)),
        )
        low, high = belief.interval(measurement=True)
        covered = np.delete((low <= screen.table) & (screen.table <= high), seen).mean()
        rows.append([*(screen.error(each, seen) for each in (belief.matrix, *peers)), covered])
    ours, process, *machines, covered = np.mean(rows, axis=0)
    machine = min(machines)  # with the factors as features, or the rows and columns
    work, detail = (
        f"{screen.name}, {share:.0%} seen",
        f"{ours:.1f}; Gaussian process {process:.1f}, myFM {machine:.1f}",
    )
    report(f"{work}: error", ours / min(process, machine), "× the better peer's", at_most=1.05, detail=detail)
    report(f"{work}: coverage", 100 * covered, "%", at_least=92, at_most=98)


def searches(screen):
    best = screen.values >= np.quantile(screen.values, 0.95)
    found = [
        [best[screen.search(seed, rule)].sum() / best.sum() for seed in range(SEARCHES)]
        for rule in ("best", "process")
    ]
    ours, process = np.mean(found, axis=1)
    chance, error = (
        len(screen.search(0, "random")) / best.size,
        np.std(np.subtract(*found), ddof=1) / SEARCHES**0.5,
    )
    detail = f"{ours:.2f} against {process:.2f}, difference ± {error:.2f}"
    report(
        f"{screen.name}: best 5% found", ours / process, "× the Gaussian process", at_least=1, detail=detail
    )
    report("The same", ours / chance, "× random", at_least=4, detail=f"{chance:.2f}")
    runs = [[screen.search(seed, rule) for seed in range(SPLITS)] for rule in ("map", "random")]
    mapped, random = (
        np.mean([screen.error(screen.believe(seen).matrix, seen) for seen in run]) for run in runs
    )
    report(
        f"{screen.name}: error after map",
        mapped / random,
        "× random",
        at_most=1,
        detail=f"{mapped:.1f} against {random:.1f}",
    )


if "SCREENS" not in os.environ:
    print("Skipped: SCREENS names no table.")
    sys.exit()
for screen in map(Screen, os.environ["SCREENS"].split(";")):
    hidden_cells(screen, 0.1)
    hidden_cells(screen, 0.3)
    searches(screen)
