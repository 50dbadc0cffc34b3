"""The normal matrices of alternating least squares."""

import numpy as np
from calls import once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.arms import pairs
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting import factors


def test_jitter_is_a_few_rounding_errors_of_the_diagonal_and_one_on_a_zero_row(coarse_eps):
    normal = np.array([[30, 2, 0], [2, 0.5, 0], [0, 0, 0]])
    assert_allclose(
        once(factors.with_jitter, normal) - normal, np.diag([360 * coarse_eps, 6 * coarse_eps, 1])
    )


def test_large_bilinear_arms_have_the_curvature_of_their_dense_form(rng, monkeypatch):
    monkeypatch.setattr(pairs, "DENSE_LIMIT", 5)
    x, z, right, counts = (
        rng.normal(size=(4, 2)),
        rng.normal(size=(5, 3)),
        rng.normal(size=(3, 2)),
        rng.random(20),
    )

    def curvature(arms):
        problem = factors.factored(Tally.of_sums(arms, counts, counts))
        return problem.curvature(0, problem.square(right), 2)[0]

    rows = np.kron(x, z @ right)
    assert_allclose(once(curvature, lpa.arms.bilinear(x, z)), rows.T * counts @ rows)
