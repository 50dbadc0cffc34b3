"""Exact changes of units, and products with more digits."""

import jax
import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.linalg.scaling import accurate_product, exact_digits, unit_of


def test_the_unit_is_the_power_of_two_at_or_below_the_largest_magnitude():
    assert once(lambda x: unit_of(x, 1), np.array([[3, -9.0], [0, 0], [0.25, 0.1]])).tolist() == [8, 1, 0.25]


@pytest.mark.parametrize(
    ("dtype", "terms", "bits"), [("f4", 1, 11), ("f4", 4, 10), ("f4", 5, 9), ("f8", 8, 24), ("f8", 9, 23)]
)
def test_a_product_gains_half_the_bits_that_its_sum_leaves(dtype, terms, bits):
    assert exact_digits(dtype, terms) == 2**bits


def test_a_product_that_cancels_an_offset_keeps_its_digits_in_any_units(rng):
    units = np.array([1e-6, 1, 1e5])
    a = np.float32((1000 + rng.normal(size=(50, 3))) * units)
    b = np.float32(np.array([[1, 0.3], [-0.3, 0.7], [-0.7, -1]]) / units[:, None] * [1e-7, 1e7])
    exact = a.astype(float) @ b.astype(float)
    assert np.abs((once(accurate_product, a, b) - exact) / exact.std(axis=0)).max() < 1e-6


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_largest_numbers_keep_their_singular_values_in_a_large_batch(dtype):
    matrix, size = np.array([[1, 0.2, 0], [0.1, 0.5, -0.3]]), 0.6 * float(np.finfo(dtype).max)
    matrices = np.tile((size * matrix).astype(dtype), (256, 1, 1))
    values = once(jax.vmap(lambda matrix: lpa.parts.svd(matrix)[1]), matrices)
    assert_allclose(values[0] / size, np.linalg.svd(matrix, compute_uv=False), rtol=20 * np.finfo(dtype).eps)
