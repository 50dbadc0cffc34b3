"""GL-LowPopArt and its pilot, against the formulas and cvxpy."""

import jax
import numpy as np
import oracles
import pytest
from family_cases import ARMS, FLAT, MEAN, SLOPE, THETA, WEIGHTS, both, drawn, link
from numpy.testing import assert_allclose

import lpa_jax as lpa


@both
def test_gl_lowpopart_is_the_literal_dilation(family):
    samples, pilot = drawn(family), THETA + 0.1
    root, n = SLOPE[family](link(pilot)) ** 0.5, 20_000
    scaled, index = ARMS * root[:, None, None], np.asarray(samples.index)
    assert_allclose(lpa.arms.linearised(ARMS, pilot, family), scaled)
    hardness, log = oracles.criterion(scaled, WEIGHTS, "B"), np.log(4 * 7 / 0.01)
    nu = np.sqrt(2 * log / (5 * hardness * n))
    directions = (
        np.linalg.solve(oracles.covariance(scaled, WEIGHTS), oracles.vectors(scaled).T).T.reshape(-1, 4, 3).mT
    )
    blocks = np.zeros((n, 7, 7))
    residuals = (np.asarray(samples.response) - MEAN[family](link(pilot))[index]) / root[index]
    blocks[:, :3, 3:] = nu * residuals[:, None, None] * directions[index]
    values, vectors = np.linalg.eigh(blocks + blocks.mT)
    psi = np.sign(values) * np.log(1 + abs(values) + values**2 / 2)
    found = lpa.gl_lowpopart(samples, pilot, 0.01)
    assert_allclose(
        found.unthresholded,
        pilot + (vectors * psi[:, None] @ vectors.mT).sum(0)[:3, 3:] / (n * nu),
        atol=1e-9,
        rtol=0,
    )
    assert found.threshold == pytest.approx(np.sqrt(10 * hardness * log / n))
    assert np.linalg.norm(found.unthresholded - THETA, 2) < found.threshold


@both
def test_the_pilot_is_the_penalised_likelihoods_optimum(family, recorded):
    import cvxpy as cp

    samples, theta = drawn(family), cp.Variable((3, 4))
    (counts, sums), eta = map(np.asarray, samples.tally()), FLAT @ cp.vec(theta, order="F")
    loss = (
        counts @ (cp.logistic if family == "bernoulli" else cp.exp)(eta)
        - sums @ eta
        + 150 * cp.normNuc(theta)
    )
    cp.Problem(cp.Minimize(loss / 1000)).solve("SCS", eps=1e-10)
    found = lpa.nuclear_least_squares(samples, 150.0)
    assert found.converged and found.rank == 2
    assert_allclose(found.matrix, theta.value, atol=1e-6)
    early = [lpa.nuclear_least_squares(samples, 150.0, max_steps=steps) for steps in (1, 10, 30, 100)]
    recorded(
        [each.matrix for each in early],
        [[1, each.gap, each.residual, each.steps] for each in (*early, found)],
    )


def test_the_gradient_through_pilot_and_estimate_matches_differences(rng):
    samples, direction = drawn("bernoulli", 2000), rng.normal(size=ARMS.shape)

    @jax.jit
    def size(t):
        moved = lpa.Samples(ARMS + t * direction, samples.index, samples.response, family="bernoulli")
        pilot = lpa.nuclear_least_squares(moved, 20.0).matrix
        return (lpa.gl_lowpopart(moved, pilot, rank=2).matrix * THETA).sum() + (pilot**2).sum()

    along = jax.jit(jax.value_and_grad(size))
    assert along(0.0)[1] == pytest.approx(float(along(1e-5)[0] - along(-1e-5)[0]) / 2e-5, rel=1e-3)
