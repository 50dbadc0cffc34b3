"""Cutting raw features to their principal components."""

import numpy as np

from lpa_jax import io
from lpa_jax.io.components import Components


def test_the_cut_of_raw_features_is_one_that_the_cells_determine_however_often_they_are_measured():
    rng = np.random.default_rng(0)
    tables = [io.Table(rng.normal(size=(d + 2, d)), ("",) * (d + 2), ("",) * d, ()) for d in (6, 5)]
    components = Components("ab", tables)
    assert components.for_cells(np.arange(56)) == (6, 5)
    for cells_measured in (np.arange(14), *(rng.permutation(56)[:n] for n in (3, 12, 21, 40))):
        cut = components.for_cells(cells_measured)
        assert components.for_cells(cells_measured.repeat(7)) == cut
        cut = components.for_cells(cells_measured.repeat(rng.integers(1, 9, len(cells_measured))))
        pairs = np.kron(*(table.values for table in components.tables(cut)))[cells_measured]
        assert np.linalg.matrix_rank(pairs) == pairs.shape[1] >= len(cells_measured) / 8
