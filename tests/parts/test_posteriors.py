"""The iterations behind a belief."""

import jax.numpy as jnp
import numpy as np
from calls import each
from numpy.testing import assert_allclose
from part_cases import ARMS

from lpa_jax import parts
from lpa_jax.parts import posteriors


def test_rewards_that_are_all_equal_get_scales_in_their_own_unit(recorded):
    def scales(reward):
        tally = parts.Tally.start(ARMS).add(parts.Pulls(np.arange(4), jnp.full(4, reward), np.ones(4, bool)))
        return posteriors.learn_scales(tally, np.eye(6), 2.5, posteriors.Scales(*jnp.ones(3)))

    found = each(scales, np.array([0, 1, -64.0]))
    assert_allclose(found, [[0, 1, -64], *np.outer([found.noise[1], found.norm[1]], [1, 1, 64])], atol=1e-12)
    recorded(found.noise, found.norm)
