"""The grouping of a table's features."""

import jax
import numpy as np
import pytest
from calls import EPS, once
from numpy.testing import assert_allclose, assert_array_equal

from lpa_jax.tables import features


def test_the_indicators_of_a_factor_share_a_group():
    levels = np.indices((3, 2)).reshape(2, -1)
    values = np.c_[np.eye(3)[levels[0]], np.linspace(0, 1, 6), np.eye(2)[levels[1]]]
    assert_array_equal(once(features.grouped, values).group, [1, 1, 1, 0, 2, 2])


def test_features_in_any_units_are_centred_and_each_group_has_an_equal_share_of_the_variance():
    levels, raw = (
        np.eye(3)[[0, 1, 2, 0, 0, 1]],
        np.random.default_rng(0).normal(size=(6, 2)) * [1e-6, 50] - 900,
    )
    scaled = features.in_unit_range("x", np.c_[levels, raw, np.full(6, -7.0)], 6, np.dtype(float))
    assert_allclose(scaled, np.c_[levels, (raw - raw.min(axis=0)) / np.ptp(raw, axis=0), np.zeros(6)])
    found = jax.jit(features.grouped)(scaled)
    assert_allclose(np.mean(found.values, axis=0), 0, atol=1e-12)
    assert_allclose(np.bincount(found.group, np.var(found.values, axis=0)), [0.5, 0.5])
    basis, spectrum = jax.jit(features.linear_span)(found)
    assert_allclose(basis * spectrum @ basis.T, found.values @ found.values.T, atol=1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_feature_that_is_not_finite_is_refused(bad):
    with pytest.raises(ValueError, match="x must hold finite numbers"):
        features.in_unit_range("x", [[1, 2], [3, bad]], 2, np.dtype(float))


def test_a_feature_that_varies_only_by_rounding_counts_as_constant():
    values = -4096 * (1 + EPS * np.outer([0, 1, 0], [3, 5]))
    assert_array_equal(features.in_unit_range("x", values, 3, np.dtype(float)), [[0, 1], [0, 0], [0, 1]])
