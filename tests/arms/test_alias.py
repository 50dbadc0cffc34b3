"""Alias tables, against the weights that they encode."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lpa_jax.arms.alias import alias_table


@pytest.mark.parametrize("k", [1, 7, 64, 3000])
def test_an_alias_table_holds_exactly_its_weights(k):
    rng = np.random.default_rng(k)
    weights = rng.exponential(size=(60, k)) ** rng.uniform(0, 8, (60, 1)) * 10 ** rng.uniform(-9, 9, (60, 1))
    weights *= (rng.random((60, k)) < rng.random((60, 1))) | (np.arange(k) == rng.integers(k, size=(60, 1)))
    weights[0] = 1
    for w, table in zip(
        weights, np.asarray(jax.jit(jax.vmap(alias_table))(weights.astype("f4"))), strict=True
    ):
        slots = len(table)
        own, alias = (table // slots).astype(float), table % slots
        mass = own + np.bincount(alias, 2**31 // slots - own, slots)
        assert own.max() <= 2**31 // slots
        assert not mass[k:].any()
        assert_array_equal(mass[:k][w == 0], 0)
        assert_allclose(mass[:k] / 2**31, w / w.sum(), rtol=3e-6, atol=2e-9)
