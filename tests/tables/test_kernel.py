"""The Gaussian process over the cells, against its kernel written out."""

import jax
import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose

from lpa_jax.tables import features, kernel
from lpa_jax.tables.cells import Cells
from lpa_jax.tables.features import Features


def test_the_term_has_the_product_kernel_and_learns_which_feature_matters(recorded):
    rng = np.random.default_rng(0)
    x, z = rng.random((9, 2)), rng.random((5, 1))
    counts = 1.0 * rng.integers(0, 3, (9, 5))
    means = 1.5 * np.sin(6 * x[:, :1] + 2 * z.T)

    @jax.jit
    def learn(key, cells, x, z):
        sides = features.grouped(x), features.grouped(z)
        return sides, kernel._scales(key, cells, sides), *kernel.learn(key, cells, sides)

    sides, scales, term, spans = jax.device_get(
        learn(jax.random.key(0), Cells(counts, counts * means, 0), x, z)
    )
    kernels = [
        np.exp(
            -((side.values[:, None] - side.values) ** 2) @ by_feature / 2
            - own * (1 - np.eye(len(side.values)))
        )
        for side, (by_feature, own) in zip(sides, scales, strict=True)
    ]
    functions = (term.rows[:, None] * term.columns).reshape(45, -1)
    assert_allclose(functions @ functions.T, np.kron(*kernels), atol=1e-9)
    information = term.rotation * term.information @ term.rotation.T
    assert_allclose(information, functions.T * counts.ravel() @ functions, atol=1e-9)
    assert scales[0][0][0] > 3 * scales[0][0][1]
    recorded(*kernels, *(span.basis * span.spectrum @ span.basis.T for span in spans))


@pytest.mark.parametrize(
    ("shape", "columns", "applies"),
    [((64, 2048), 1, True), ((64, 2048), 0, False), ((65, 2048), 1, False), ((3, 2049), 1, False)],
)
def test_the_term_needs_features_on_one_side_and_a_table_of_moderate_size(shape, columns, applies):
    sides = Features(np.zeros((shape[0], 0)), None), Features(np.zeros((shape[1], columns)), None)
    assert kernel.applies(Cells(np.zeros(shape), None, None), sides) == applies


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_projecting_a_table_takes_its_inner_product_with_each_function(shape, rng):
    table, rows, columns = (rng.normal(size=size) for size in (shape, (shape[0], 2), (shape[1], 2)))
    assert_allclose(
        once(kernel.Term.project, kernel.Term(rows, columns, None, None), table),
        np.diag(rows.T @ table @ columns),
    )
