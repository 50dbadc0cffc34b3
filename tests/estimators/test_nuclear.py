"""The nuclear-norm estimator, against cvxpy."""

import cvxpy as cp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from sampled_cases import CASES, literal

import lpa_jax as lpa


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
