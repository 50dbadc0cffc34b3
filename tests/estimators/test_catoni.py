"""Catoni's function of a matrix, against its dilation."""

import numpy as np
import oracles
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpa_jax as lpa


@given(st.integers(0, 10**6), st.floats(-6, 6))
def test_catoni_is_the_dilation_and_never_stretches(seed, size):
    matrix = np.random.default_rng(seed).normal(size=(4, 2)) * 10**size
    assert_allclose(lpa.catoni(matrix), oracles.catoni(matrix), atol=1e-9)
    assert np.linalg.norm(lpa.catoni(matrix), 2) <= np.linalg.norm(matrix, 2) * (1 + 1e-12)
