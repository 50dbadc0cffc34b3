"""Whether chains agree."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from lpa_jax.tables import chains

KEY, RNG = jax.random.key(0), np.random.default_rng(0)


def test_chains_that_stand_apart_do_not_agree():
    values = RNG.normal(size=(4, 1000, 2)) + np.outer([0, 0, 2, 2], [0, 1])[:, None]
    assert_allclose(chains.split_r_hat(values), [1, np.sqrt(1 + 8 / 7)], rtol=0.03)
