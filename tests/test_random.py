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


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_signed_uniform_is_jaxs_with_the_digits_of_64_bits_at_both_ends(dtype):
    key, n = jax.random.key(0), 2**18
    found = np.asarray(jax.jit(_random.signed_uniform, static_argnums=(1, 2))(key, (n,), dtype))
    bits = np.asarray(jax.random.bits(key, (n,), "uint64"))
    if dtype == "float32":  # JAX's 32 bits are the exclusive or of the two words
        bits = bits ^ (bits << np.uint64(32))
    eps = np.finfo(dtype).eps
    assert found.dtype == dtype
    assert_allclose(found, (bits.view("int64") + 0.5) / 2**64, rtol=2 * eps)
    assert_allclose(found.astype(float) % 1, jax.random.uniform(key, (n,), dtype), rtol=0, atol=2 * eps)
