"""The estimate of a dropped part and the beliefs behind the intervals, against NumPy."""

import numpy as np
import oracles
import pytest
import scipy.optimize
from calls import once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting.beliefs import JointTangent
from lpa_jax.fitting.dropped import dropped_part, split_misfit
from lpa_jax.fitting.evidence import evidence_of


@pytest.mark.parametrize("is_table", [True, False])
def test_the_dropped_part_is_the_ridge_regression_that_leaves_the_misfit_of_chance(is_table, rng):
    dense = np.eye(12).reshape(12, 3, 4) if is_table else rng.normal(size=(30, 3, 4))
    arms, index = lpa.arms.entries(3, 4) if is_table else dense, rng.integers(len(dense), size=200)
    rows = dense.reshape(-1, 12)[index]
    y = rows @ rng.normal(size=12) + rng.normal(size=200)
    y /= np.sqrt(np.mean(y**2))

    def found(samples):
        data = evidence_of(samples, None, 0)
        residuals = data.residuals(np.zeros((3, 4)))
        split = split_misfit(data, residuals, 0.0)
        return dropped_part(residuals, split, (np.eye(3), np.eye(4))), split.to_leave

    def ridge(penalty):
        part = np.linalg.solve(rows.T @ rows + penalty * np.eye(12), rows.T @ y)
        return part, np.sum((y - rows @ part) ** 2) + penalty * part @ part

    (part, to_leave), least = once(found, lpa.Samples(arms, index, y)), ridge(0)[1]
    assert to_leave == pytest.approx((12 - 2) * least / (200 - 12))
    penalty = scipy.optimize.brentq(lambda each: ridge(each)[1] - least - to_leave, 0, 1e3)
    assert_allclose(part.ravel(), ridge(penalty)[0], atol=1e-6)


def test_a_belief_is_the_posterior_under_a_flat_prior_on_the_tangent_space(rng):
    arms, counts, sums = rng.normal(size=(20, 3, 4)), rng.integers(1, 9, 20) * 1.0, rng.normal(size=20)
    u, v = (np.linalg.qr(rng.normal(size=(d, d)))[0] for d in (3, 4))
    tangent = JointTangent((u, v), np.kron([0, 1.0, 1, 1], [0, 1, 1]), np.full(12, np.inf), np.ones(1))

    def found(arms):
        belief = tangent.belief(Tally.of_sums(arms, counts, sums), np.float64(1), np.float64(0.02))
        return arms.values(belief.step), belief.variance(arms)

    rows, outside = oracles.vectors(arms), np.kron(v[:, 1:] @ v[:, 1:].T, u[:, 1:] @ u[:, 1:].T)
    covariance = rows @ np.linalg.solve(rows.T * counts @ rows + outside / 0.02, rows.T)
    assert_allclose(once(found, lpa.arms.as_arms(arms)), [covariance @ sums, np.diag(covariance)])
