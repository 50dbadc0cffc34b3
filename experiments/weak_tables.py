"""Coverage and error on simulated tables of clicks and counts: `python weak_tables.py [seeds]`."""

import sys

import numpy as np
from scipy.special import expit

import lpa_jax as lpa

SETTINGS = {
    "Clicks, 5% of 100 views, 60% seen": ("bernoulli", (12, 8), 100, -3.0, 0.6),
    "Clicks, 0.5% of 300 views, all seen": ("bernoulli", (12, 8), 300, -5.3, 1.0),
    "Clicks, 5% of 100 views, 30×20, 40% seen": ("bernoulli", (30, 20), 100, -3.0, 0.4),
    "Counts near 1.6, 60% seen": ("poisson", (12, 8), 1, 0.5, 0.6),
    "Counts near 7, 60% seen": ("poisson", (12, 8), 1, 2.0, 0.6),
}
"""The family, the shape, each cell's trials, the common η, and the share of cells that are measured."""


def patterns(rng, shape):
    """No pattern, and then weak ones: of rank 1, additive, both, of rank 2, and in single cells."""

    def product():
        return np.outer(rng.normal(size=shape[0]), rng.normal(size=shape[1]))

    def additive():
        return rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1])

    weak = 0.25 * product(), 0.5 * product(), 0.3 * additive(), 0.6 * additive() + 0.3 * product()
    return np.zeros(shape), *weak, 0.4 * (product() + product()), 0.4 * rng.normal(size=shape)


def scores(estimator, seed, family, shape, trials, level, share):
    """For each pattern: the coverage, the squared error, and that of the pooled rate."""
    rng = np.random.default_rng([2027, seed])
    for pattern in patterns(rng, shape):
        rates = (expit if family == "bernoulli" else np.exp)(level + pattern.ravel())
        seen = rng.permutation(rates.size)[: round(share * rates.size)]
        events = rng.binomial(trials, rates[seen]) if family == "bernoulli" else rng.poisson(rates[seen])
        samples = lpa.Samples(lpa.arms.entries(*shape), seen, events / trials)
        given = np.full(len(seen), trials) if family == "bernoulli" else None
        try:
            found = lpa.estimate(samples, estimator, family=family, trials=given)
        except ValueError as error:
            print(error, file=sys.stderr)
            yield np.nan, np.nan, np.nan
            continue
        covered = (found.interval[0] <= rates) & (rates <= found.interval[1])
        yield (
            covered.mean(),
            np.mean((found.values - rates) ** 2),
            np.mean((events.mean() / trials - rates) ** 2),
        )


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    for name, setting in SETTINGS.items():
        for estimator in ("posterior", "fit"):
            results = np.array([list(scores(estimator, seed, *setting)) for seed in range(seeds)])
            covered, errors, pooled = np.nanmean(results, axis=0).T
            covered, ratios = 100 * covered[1:], np.sqrt(errors / pooled)
            print(
                f"{name}, {estimator}: coverage {covered.mean():.1f}% "
                f"({covered.min():.0f} to {covered.max():.0f}); "
                f"error over the pooled rate's {ratios[1:].mean():.2f}, and with no pattern {ratios[0]:.2f}",
                flush=True,
            )
