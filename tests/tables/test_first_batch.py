"""The batch that comes before any measurement."""

import numpy as np
import pytest

from lpa_jax.tables import first_batch
from lpa_jax.tables.first_batch import balanced_batch


def test_a_first_batch_is_balanced(recorded):
    factors = np.indices((6, 4, 3)).reshape(3, -1)
    chosen = balanced_batch(0, factors, 24)
    assert [set(np.bincount(factor[chosen])) for factor in factors] == [{4}, {6}, {8}]
    recorded(chosen)


def test_a_first_batch_repeats_no_pair_of_levels_before_it_must():
    factors = np.indices((3, 3, 3)).reshape(3, -1)
    a, b, c = factors[:, balanced_batch(0, factors, 5)]
    assert [len(set(zip(*pair, strict=True))) for pair in ((a, b), (a, c), (b, c))] == [5, 5, 5]


@pytest.mark.parametrize(("candidates", "attempts"), [(1000, 16), (30_000, 6), (300_000, 1)])
def test_the_attempts_are_as_many_as_the_work_allows_and_the_most_even_one_wins(
    candidates, attempts, monkeypatch
):
    made = []
    monkeypatch.setattr(
        first_batch, "_greedy", lambda *_: made.append(np.arange(50) % (len(made) % 4 + 1)) or made[-1]
    )
    chosen = balanced_batch(0, [np.arange(candidates)], 50)
    assert len(made) == attempts and chosen.max() + 1 == min(attempts, 4)
