"""Mapping over a batch in groups."""

import functools

import jax
import numpy as np
from numpy.testing import assert_array_equal

from lpa_jax.linalg.grouping import one_by_one


def test_lanes_in_groups_equal_plain_vmap_whatever_they_share():
    a, b, c = np.arange(5.0), np.arange(3.0) + 10, np.array([1.0, 2.0])

    def nested(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, None, None)), (None, 0, None)))(a, b, c)

    def function(x, y, z):
        return x * y + z

    assert_array_equal(nested(functools.partial(one_by_one, function, lanes=4)), nested(function))
