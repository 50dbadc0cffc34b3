"""What a run takes from its environment before it is played."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import AROUND, EPS, each

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.bandits.blocks import width_for
from lpa_jax.bandits.game import new_game
from lpa_jax.bandits.simulation import _rewards_resolved

KEY = jax.random.key(0)


def on_changing_arms(count, d1, d2):
    return new_game(
        KEY, lpa.ContextualBandit(lambda key, t: jnp.ones((count, d1, d2)), np.ones((d1, d2))), 1000
    )


@pytest.mark.parametrize(("count", "rounds"), [(5, 20), (30, 8)])
def test_a_policy_sees_sixteen_changing_arms_for_each_unknown_from_at_least_eight_rounds(count, rounds):
    assert len(jax.eval_shape(on_changing_arms(count, 2, 3).arms_to_start_from)) == count * rounds


@pytest.mark.parametrize(
    ("shape", "width"),
    [((5, 2, 3), 256), ((30, 2, 3), 2**15 // 210), ((900, 2, 3), 16), ((50, 8, 9), 36), ((50, 20, 20), 64)],
)
def test_a_block_of_changing_arms_is_limited_by_its_memory_but_pays_for_its_decomposition(shape, width):
    assert width_for(on_changing_arms(*shape), parts.Phase(), 4096) == width


def test_rewards_are_resolved_if_rounding_is_a_thousandth_of_their_range_or_without_one_of_the_noise():
    def resolved(level, gap):
        bandit = lpa.Bandit(lpa.arms.entries(1, 2), jnp.array([[level, level - gap]]), np.array([0, 32.0]))
        return _rewards_resolved(bandit, bandit.arms)

    levels = 1e-3 / EPS * np.r_[64 * AROUND, 32 * AROUND]
    assert each(resolved, levels, np.array([64.0, 64, 0, 0])).tolist() == [True, False, True, False]
