"""The Gaussian process over the cells, against its kernel written out."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from lpa_jax.tables import features, kernel
from lpa_jax.tables.cells import Cells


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
