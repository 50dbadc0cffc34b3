"""The running sums of pulls."""

import numpy as np
import pytest
from calls import once
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from part_cases import ARMS, changing

from lpa_jax import parts
from lpa_jax.parts.rounds import Rounds


@given(st.integers(0, 2**31), st.lists(st.integers(0, 8), min_size=1, max_size=4))
def test_a_tally_has_the_squared_error_of_its_live_pulls(seed, lives):
    rng = np.random.default_rng(seed)
    fixed, compressed = map(parts.Tally.start, (ARMS, changing(ARMS)))
    theta, squares = rng.normal(size=(2, 3)), 0
    for n in lives:
        arm, reward = rng.integers(9, size=8), 1000 + rng.normal(size=8)
        pulls = parts.Pulls(arm, reward, np.arange(8) < n)
        fixed, compressed = fixed.add(pulls), compressed.add(pulls.replace(matrix=ARMS[arm]))
        squares += np.sum((reward - np.einsum("nab,ab->n", ARMS[arm], theta))[:n] ** 2)
    for tally in (fixed, compressed):
        assert tally.size == sum(lives)
        assert tally._within + tally.counts @ (tally.means - tally.arms.values(theta)) ** 2 == pytest.approx(
            squares, rel=1e-11
        )


def test_a_tally_of_changing_arms_knows_the_size_of_its_rewards():
    pulls = parts.Pulls(np.zeros(9, int), np.full(9, -50.0), np.ones(9, bool), np.ones((9, 1, 1)))
    assert once(lambda: parts.Tally.start(changing(pulls.matrix)).add(pulls)._reward_size) == pytest.approx(
        50
    )


def test_kept_rounds_are_summed_whole_across_chunks(rng):
    pulls = parts.Pulls(
        np.zeros(200, int), rng.normal(size=200), np.arange(200) < 150, rng.normal(size=(200, 2, 3))
    )

    def total():
        rounds = Rounds.start(changing(ARMS), 300).add(pulls).add(pulls)
        return rounds.fold(lambda arms, counts, rewards: (counts.sum(), arms.combine(rewards)))

    count, moment = once(total)
    assert count == 300
    assert_allclose(moment, 2 * np.tensordot(pulls.reward[:150], pulls.matrix[:150], 1))
