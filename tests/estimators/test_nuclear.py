"""The nuclear-norm estimator, against cvxpy."""

import cvxpy as cp
import numpy as np
import oracles
import pytest
from calls import AROUND, each
from numpy.testing import assert_allclose
from sampled_cases import CASES, literal

import lpa_jax as lpa
from lpa_jax.estimators import duality, nuclear
from lpa_jax.estimators.tally import Tally


@pytest.mark.parametrize(("case", "n"), [("per arm", 401), ("diagonal", 401), ("bilinear", 9)])
def test_nuclear_least_squares_agrees_with_cvxpy(case, n, recorded):
    samples, x, y, _ = literal(*CASES[case], n)
    theta = cp.Variable((3, 4))
    loss = cp.sum_squares(oracles.vectors(x) @ cp.vec(theta, order="F") - y) / 2 + 30 * cp.normNuc(theta)
    best = cp.Problem(cp.Minimize(loss)).solve(solver="CLARABEL")
    found = lpa.nuclear_least_squares(samples, 30)
    assert found.converged
    assert_allclose(found.matrix, theta.value, atol=2e-3)
    assert found.rank == np.linalg.matrix_rank(theta.value, 1e-3)
    theta.value = np.asarray(found.matrix)
    assert loss.value <= best * (1 + 1e-7)
    early = lpa.nuclear_least_squares(samples, 30, max_steps=1)
    theta.value = np.asarray(early.matrix)
    assert not early.converged
    assert early.gap >= 1 - best / loss.value
    rough = lpa.nuclear_least_squares(samples, 30, max_steps=10)
    recorded(early.matrix, early.gap, rough.matrix, rough.gap + 1, rough.residual + 1)


TABLE, COUNTS = lpa.arms.entries(2, 3), np.array([4.0, 9, 5, 7, 3, 8])
MEANS = np.array([[3.0, -1, 2], [1, 4, -2]])


def test_the_solver_starts_from_least_squares_only_if_that_surely_beats_zero():
    data = Tally.of_sums(TABLE, COUNTS, COUNTS * MEANS.ravel())
    penalties = AROUND * (COUNTS @ MEANS.ravel() ** 2) / (2 * 2**0.5 * np.linalg.norm(MEANS))
    found = each(lambda penalty: nuclear._start(data, duality.inverse_hessian_of(data), penalty), penalties)
    assert_allclose(found, [MEANS, 0 * MEANS])


def test_the_gap_leaves_out_what_rounding_explains_unless_the_matrix_is_a_percent_off(
    coarse_eps, monkeypatch
):
    """With no penalty the optimum is the table of means, so the gap is the whole objective."""
    monkeypatch.setattr(duality, "_ROUNDING", 0.005 / coarse_eps)
    data, shares = (
        Tally.of_sums(TABLE, COUNTS, COUNTS * MEANS.ravel()),
        np.array([0.004, 0.006, 0.009, 0.011]),
    )
    u, s, vt = np.linalg.svd(MEANS, full_matrices=False)
    found = each(
        lambda s: duality.duality_gap(data, duality.inverse_hessian_of(data), 0.0, u, s, vt),
        np.outer(1 + shares, s),
    )
    assert_allclose(found, [0, 1 - (5 / 6) ** 2, 1 - (5 / 9) ** 2, 1], atol=1e-9)
