"""Arms that stay pairs of features, against the same arms written out."""

import jax
import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose

from lpa_jax.arms.changing import ChangingArms
from lpa_jax.arms.pairs import BilinearArms
from lpa_jax.arms.tangent import TangentArms, from_tangent, on_tangent


@pytest.mark.parametrize(("d1", "d2", "rank"), [(4, 5, 2), (5, 2, 2), (2, 3, 2), (3, 4, 1)])
def test_tangent_arms_are_the_first_rows_and_columns_of_the_pairs(d1, d2, rank, rng):
    x, z = rng.normal(size=(6, d1)), rng.normal(size=(7, d2))
    kept = [(i, j) for j in range(d2) for i in range(d1) if i < rank or j < rank]
    rows = np.array([[a[i] * b[j] for i, j in kept] for a in x for b in z])
    theta, weights, form = rng.normal(size=len(kept)), rng.random(42), rng.normal(size=(len(kept),) * 2)

    def products(arms):
        matrix = from_tangent(theta, (d1, d2), rank)
        by_arm = arms.dense()[..., 0], arms.values(theta[:, None]), arms.quadratic(form)
        return *by_arm, arms.combine(weights)[:, 0], arms.gram(weights), on_tangent(matrix, rank), matrix

    *found, matrix = once(products, TangentArms(x, z, rank))
    expected = (
        rows,
        rows @ theta,
        np.sum(rows @ form * rows, 1),
        weights @ rows,
        rows.T * weights @ rows,
        theta,
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, list(expected))
    assert_allclose((x @ matrix @ z.T).ravel(), rows @ theta, atol=1e-12)


def test_a_sample_of_changing_pairs_is_the_rounds_one_after_another(rng):
    x, z, theta, weights = (
        rng.normal(size=(3, 2, 4)),
        rng.normal(size=(3, 5, 2)),
        np.eye(4, 2),
        rng.random(30),
    )
    matrices = np.einsum("tia,tjb->tijab", x, z).reshape(30, 4, 2)
    index = np.array([[0, 29], [13, 21]])
    dense, taken, values, squares = once(
        lambda arms: (arms.dense(), arms.take(index), arms.values(theta), arms._squared().combine(weights)),
        ChangingArms(BilinearArms(x, z), 3),
    )
    assert_allclose(dense, matrices)
    assert_allclose(taken, matrices[index])
    assert_allclose(values, np.einsum("kab,ab->k", matrices, theta))
    assert_allclose(squares, np.einsum("k,kab->ab", weights, matrices**2))
