"""Catoni's function of a matrix, against its dilation."""

import numpy as np
import oracles
from calls import once
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.estimators import catoni


@given(st.integers(0, 10**6), st.floats(-6, 6))
def test_catoni_is_the_dilation_and_never_stretches(seed, size):
    matrix = np.random.default_rng(seed).normal(size=(4, 2)) * 10**size
    assert_allclose(lpa.catoni(matrix), oracles.catoni(matrix), atol=1e-9)
    assert np.linalg.norm(lpa.catoni(matrix), 2) <= np.linalg.norm(matrix, 2) * (1 + 1e-12)


def test_psi_is_odd():
    x = np.array([-3, -0.1, 0, 0.1, 3])
    assert_allclose(once(catoni.psi, x), np.sign(x) * np.log(1 + abs(x) + x**2 / 2))


def test_fewer_samples_than_pairs_give_the_same_sum_of_rank_one_terms(rng):
    left, right = rng.normal(size=(5, 2)), rng.normal(size=(6, 3))
    index, response = rng.integers(30, size=9), rng.normal(size=9)
    found = once(catoni._rank_one_sum, left, right, catoni.Residuals(index, response, None, 2.0, (1, 8)))
    terms = [2 * y * np.outer(left[k // 6], right[k % 6]) for k, y in zip(index, response, strict=True)]
    assert_allclose(found, sum(map(oracles.catoni, terms[1:8])))
