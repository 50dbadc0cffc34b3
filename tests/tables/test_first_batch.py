"""The batch that comes before any measurement."""

import numpy as np

from lpa_jax.tables.first_batch import balanced_batch


def test_a_first_batch_is_balanced(recorded):
    factors = np.indices((6, 4, 3)).reshape(3, -1)
    chosen = balanced_batch(0, factors, 24)
    assert [set(np.bincount(factor[chosen])) for factor in factors] == [{4}, {6}, {8}]
    recorded(chosen)
