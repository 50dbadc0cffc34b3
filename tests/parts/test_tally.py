"""The running sums of pulls."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from part_cases import ARMS, BANDIT

from lpa_jax import parts
from lpa_jax.arms.changing import ChangingArms


@given(st.integers(0, 2**31), st.lists(st.integers(0, 8), min_size=1, max_size=4))
def test_a_tally_has_the_squared_error_of_its_live_pulls(seed, lives):
    rng = np.random.default_rng(seed)
    fixed, changing = map(parts.Tally.start, (ARMS, ChangingArms(BANDIT.arms.vectors, BANDIT.arms)))
    theta, squares = rng.normal(size=(2, 3)), 0
    for n in lives:
        arm, reward = rng.integers(9, size=8), 1000 + rng.normal(size=8)
        pulls = parts.Pulls(arm, reward, np.arange(8) < n)
        fixed, changing = fixed.add(pulls), changing.add(pulls.replace(matrix=ARMS[arm]))
        squares += np.sum((reward - np.einsum("nab,ab->n", ARMS[arm], theta))[:n] ** 2)
    for tally in (fixed, changing):
        assert tally.size == sum(lives)
        assert tally._within + tally.counts @ (tally.means - tally.arms.values(theta)) ** 2 == pytest.approx(
            squares, rel=1e-11
        )
