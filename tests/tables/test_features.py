"""The grouping of a table's features."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

from lpa_jax.tables import features


def test_the_indicators_of_a_factor_share_a_group():
    levels = np.indices((3, 2)).reshape(2, -1)
    values = np.c_[np.eye(3)[levels[0]], np.linspace(0, 1, 6), np.eye(2)[levels[1]]]
    assert_array_equal(features.grouped(jnp.asarray(values)).group, [1, 1, 1, 0, 2, 2])
