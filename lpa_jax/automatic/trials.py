"""Clicks and counts with trials: how clear their pattern is, and each trial as a sample of its own."""

import numpy as np

from lpa_jax.estimators.samples import Samples

_MAX_SINGLE_TRIALS = 2 * 10**7
_CLEAR_PATTERN_RATIO = 10.0
"""A table's pattern is clear if its cells vary this many times as much as chance would make them."""


def has_clear_pattern(samples: Samples, trials: np.ndarray | None) -> bool:
    """Whether the rates of a complete table differ far beyond chance, by Pearson's statistic."""
    index, k = np.asarray(samples.index), len(samples.arms)
    each = np.ones(len(index)) if trials is None else trials
    exposure, events = np.bincount(index, each, k), np.bincount(index, each * np.asarray(samples.response), k)
    pooled = events.sum() / exposure.sum()
    variance = samples.family.variance(pooled)
    return bool(
        np.sum((events - pooled * exposure) ** 2 / exposure) > _CLEAR_PATTERN_RATIO * (k + 3) * variance
    )


def as_single_trials(name: str, samples: Samples, trials: np.ndarray | None) -> Samples:
    """Expand successes out of trials into one 0/1 sample for each trial."""
    if trials is None or np.all(trials == 1):
        return samples
    if samples.family != "bernoulli" or trials.sum() > _MAX_SINGLE_TRIALS:
        raise ValueError(
            f"{name} needs one sample for each trial, so at most 20 million clicks; leave out estimator."
        )
    successes = np.rint(np.asarray(samples.response) * trials)
    repeats = np.r_[successes, trials - successes].astype(int)
    clicks = np.repeat(np.array([1, 0], samples.response.dtype), len(trials)).repeat(repeats)
    return Samples(samples.arms, np.tile(samples.index, 2).repeat(repeats), clicks, family=samples.family)
