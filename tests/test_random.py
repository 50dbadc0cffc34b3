"""The random streams, against JAX's and SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lpa_jax import _random


def test_the_written_out_rounds_are_jaxs_threefry():
    key, high, low = np.random.default_rng(0).integers(2**32, size=(3, 2), dtype=np.uint32)
    found = jax.jit(_random.threefry)(key, high, low)
    assert_array_equal(np.concatenate(found), threefry_2x32(jnp.asarray(key), np.concatenate([high, low])))


@pytest.mark.parametrize(("dtype", "tail"), [("float32", 2.0**-24), ("float64", 2.0**-53)])
def test_the_extreme_words_give_finite_and_opposite_normals(dtype, tail):
    words = [jnp.array([0, 2**32 - 1], jnp.uint32)] * 2
    assert_allclose(_random.normal(words, dtype), stats.norm.ppf(tail) * np.array([1, -1]), rtol=1e-5)
