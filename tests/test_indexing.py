"""The forms that look-ups take on a TPU, run here against NumPy."""

import jax
import numpy as np
import pytest
from calls import once

from lpa_jax import _indexing
from lpa_jax.sweeps.footprint import peak_bytes


@pytest.mark.parametrize("row", [(), (3,), (2, 4)])
def test_a_table_searched_by_comparison_gives_the_rows_and_the_sums_of_numpy(row):
    rng = np.random.default_rng(0)
    table, index = rng.normal(size=(7, *row)).astype(np.float32), rng.integers(0, 7, 50, dtype=np.int32)
    table[2] = np.nan  # it must reach no other row
    np.testing.assert_array_equal(once(_indexing.look_up_by_comparison, table, index), table[index])

    terms, index[::5] = rng.normal(size=(50, *row)).astype(np.float32), 7
    terms[::5], sums = np.nan, np.zeros((8, *row))
    np.add.at(sums, index, terms)
    np.testing.assert_allclose(_indexing.sum_by_comparison(terms, index, 7), sums[:7], atol=1e-5)


def test_only_the_live_rows_in_range_are_put_and_no_gpu_has_to_sort_them():
    given = np.zeros(5), np.arange(2, 7, dtype=np.int32), np.arange(1.0, 6), np.array([1, 0, 1, 1, 0], bool)
    np.testing.assert_array_equal(once(_indexing.put_rows, *given), [0, 0, 1, 0, 3])
    assert "unique_indices = true" in jax.jit(_indexing.put_rows).lower(*given).as_text()


def test_only_a_tpu_searches_by_comparison_and_only_a_small_table():
    def text(platform, rows):
        def program(table, index):
            return _indexing.sum_into(_indexing.look_up(table, index), index, rows)

        traced = jax.jit(program).trace(np.zeros((rows, 3), np.float32), np.zeros(9, np.int32))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    for operation in ("stablehlo.gather", "stablehlo.scatter"):
        assert operation not in text("tpu", 60)
        assert operation in text("tpu", 5000)
        assert operation in text("cuda", 60)


def test_the_tpus_form_does_not_count_in_the_estimate_that_sizes_a_batch():
    table, index = np.zeros((500, 3), np.float32), np.zeros(1000, np.int32)
    assert peak_bytes(jax.make_jaxpr(_indexing.look_up)(table, index).jaxpr) < len(table) * len(index)
