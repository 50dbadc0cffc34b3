"""The estimators on a subspace, against their formulas."""

import types

import cvxpy as cp
import jax
import numpy as np
import oracles
import pytest
import scipy.special
import statements
import structures
from span_cases import EVEN, drawn

import lpa_jax as lpa
from lpa_jax.estimators.nuclear import solve_nuclear
from lpa_jax.estimators.tally import Tally


@pytest.mark.parametrize("kind", ["symmetric", "skew", "hermitian", "hankel"])
def test_lowpopart_is_its_literal_formula(kind):
    (arms, theta), samples = structures.problem(kind), drawn(kind)
    found = lpa.lowpopart(samples, 0.1, 0.9 * theta, 0.1)
    q = oracles.covariance(arms, EVEN)
    *literal, threshold = oracles.lowpopart(
        arms[samples.index], samples.response, q, 0.1, 0.9 * theta, 0.1, 0.05
    )
    if kind == "hankel":  # only here does the formula leave the span
        basis = oracles.span_of(arms)
        literal = (oracles.vectors(literal) @ basis @ basis.T).reshape(2, 4, 3).mT
    assert found.rank == 2 and found.threshold == pytest.approx(threshold)
    np.testing.assert_allclose([found.matrix, found.unthresholded], literal, atol=1e-10)


@pytest.mark.parametrize("kind", ["skew", "hermitian"])
def test_gl_lowpopart_is_its_literal_formula(kind):
    (arms, theta), samples = structures.problem(kind), drawn(kind, family="bernoulli")
    rates, index = scipy.special.expit(structures.values(arms, 0.5 * theta)), np.asarray(samples.index)
    inverse = oracles.inverse_of(fisher := oracles.covariance(arms, EVEN * rates * (1 - rates)))
    nu = np.sqrt(2 * np.log(4 * 8 / 0.05) / (5 * oracles.hardness_of(fisher, 4, 4) * 2000))
    directions = (inverse @ oracles.vectors(arms).T).T.reshape(24, 4, 4).mT
    residuals = np.asarray(samples.response) - rates[index]
    total = sum(oracles.catoni(nu * r * directions[i]) for i, r in zip(index, residuals, strict=True))
    found = lpa.gl_lowpopart(samples, 0.5 * theta)
    np.testing.assert_allclose(found.unthresholded, 0.5 * theta + total / (2000 * nu), atol=1e-10)


def test_warm_lowpopart_is_two_literal_stages():
    (arms, theta), samples = structures.problem("hermitian"), drawn("hermitian")
    run = types.SimpleNamespace(arms=arms, arm=np.asarray(samples.index), reward=np.asarray(samples.response))
    literal = statements.warm_lowpopart(run, 2000, EVEN, 0.1, 1.0, 0.05, 2)
    np.testing.assert_allclose(lpa.warm_lowpopart(samples, 0.1, 1.0, rank=2).matrix, literal, atol=1e-10)
    assert np.linalg.norm(literal - theta) < 0.3


def test_an_odd_rank_keeps_a_pair_of_singular_values_together():
    found, theta = lpa.lowpopart(drawn("skew"), rank=1), structures.problem("skew")[1]
    assert found.rank == 2 and np.linalg.norm(found.matrix - theta) < 0.3


@pytest.mark.parametrize("kind", ["hermitian", "hankel"])
def test_the_nuclear_norm_is_least_over_the_subspace(kind, recorded):
    arms, samples = structures.problem(kind)[0], drawn(kind)
    counts, sums = map(np.asarray, samples.tally())
    if kind == "hermitian":
        matrix = cp.Variable((4, 4), hermitian=True)
    else:
        matrix = cp.reshape(oracles.span_of(arms) @ cp.Variable(6), (3, 4), order="F")
    fitted = cp.conj(oracles.vectors(arms)) @ cp.vec(matrix, order="F")
    squares = counts @ ((cp.real(fitted) if kind == "hermitian" else fitted) - sums / counts) ** 2
    cp.Problem(cp.Minimize(squares / 2 + 5 * cp.normNuc(matrix))).solve(solver="CLARABEL")
    found = lpa.nuclear_least_squares(samples, 5.0)
    assert found.converged and found.rank == np.linalg.matrix_rank(matrix.value, 1e-4)
    np.testing.assert_allclose(found.matrix, matrix.value, atol=3e-5)
    nothing = lpa.nuclear_least_squares(samples, 1e6)
    assert nothing.converged and nothing.rank == 0 and not nothing.matrix.any()
    early = [lpa.nuclear_least_squares(samples, 5.0, max_steps=steps) for steps in (1, 10, 30)]
    recorded([each.matrix for each in early], [[1, each.gap, each.residual] for each in early], found.steps)


def test_with_coarse_rounding_the_gap_on_a_subspace_still_bounds_the_objective(coarse_eps, recorded):
    """The second set of samples does not span. Under the last penalty, least squares is worse than zero."""
    arms, theta = structures.problem("hankel")
    means, path = structures.values(arms, theta) + np.sin(np.arange(24)) / 9, []

    @jax.jit
    def solved(seen, penalty, steps):
        data = Tally.of_sums(lpa.arms.subspace(arms), 9.0 * seen, 9 * seen * means)
        return solve_nuclear(data, penalty, 1e-12, steps)

    def objective(matrix, seen, penalty):
        return 9 * seen @ (structures.values(arms, matrix) - means) ** 2 / 2 + penalty * oracles.nuclear_norm(
            matrix
        )

    for count, penalty in ((24, 0.5), (4, 0.5), (24, 25.0), (24, 45.0)):
        seen = np.arange(24) < count
        *early, last = jax.device_get([solved(seen, penalty, steps) for steps in (1, 5, 25, 45, 2000)])
        for found in early:
            assert found.gap + 1e-6 >= 1 - objective(last.matrix, seen, penalty) / objective(
                found.matrix, seen, penalty
            )
            path.append([*found.matrix.ravel(), found.gap, found.residual, found.rank])
    recorded(path, rtol=1e-10)
