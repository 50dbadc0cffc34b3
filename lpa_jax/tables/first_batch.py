"""A first batch, when nothing is known."""

import itertools
from collections.abc import Sequence

import numpy as np

_MAX_COMPARISONS = 10**7


def balanced_batch(seed: int, factors: Sequence[np.ndarray], size: int) -> np.ndarray:
    """`size` candidates that use each factor's levels equally often and, after that, each pair of levels.

    `factors[f][c]` is the number of candidate c's level.
    """
    pairs = [
        np.unique(a * (b.max() + 1) + b, return_inverse=True)[1]
        for a, b in itertools.combinations(factors, 2)
    ]
    rng = np.random.default_rng(seed)
    attempts = (
        _greedy(rng, factors, pairs, size)
        for _ in range(max(1, min(16, _MAX_COMPARISONS // (size * len(factors[0])))))
    )
    return min(
        attempts, key=lambda chosen: sum(np.sum(np.bincount(factor[chosen]) ** 2) for factor in factors)
    )


def _greedy(
    rng: np.random.Generator, factors: Sequence[np.ndarray], pairs: list[np.ndarray], size: int
) -> np.ndarray:
    """Choose, one at a time, the candidate whose levels have been used least. Ties are broken at random."""
    pair_weight = 1 / (1 + size * len(pairs))
    uses, chosen = pair_weight * rng.random(len(factors[0])) / 2, []
    for _ in range(size):
        chosen.append(at := int(uses.argmin()))
        uses += sum(f == f[at] for f in factors) + pair_weight * sum(p == p[at] for p in pairs)
        uses[at] = np.inf
    return np.array(chosen)
