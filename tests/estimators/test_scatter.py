"""Estimators that measure their constants, against the formulas in NumPy and on data in raw units."""

import differences
import jax
import numpy as np
import oracles
import pytest
import structures
from calls import each
from numpy.testing import assert_allclose
from sampled_cases import CASES, DENSE, KEY, THETA, WEIGHTS, literal
from span_cases import EVEN, drawn

import lpa_jax as lpa

ZERO = np.zeros((3, 4))
TABLE, LARGE = lpa.arms.entries(2, 3), np.outer([1.0, 2], [20, 30, 45])


def scatter(matrices, weights):
    moments = (np.einsum("k,kij,klj->il", weights, m, m.conj()) for m in (matrices, matrices.mT))
    return np.sqrt([np.linalg.eigvalsh(moment)[-1] for moment in moments])


def measured(x, y, q, pilot, given=0.0, delta=0.05):
    """Θ₁ and τ. No residual of these problems is large enough to be capped."""
    (n, d1, d2), residuals = x.shape, y - structures.values(x, pilot)
    directions = (x.mT.reshape(n, -1) @ oracles.inverse_of(q).T).reshape(n, d2, d1).mT
    roots = scatter(directions, residuals**2 / n)
    size = roots.max() / np.sqrt(oracles.hardness_of(q, d1, d2))
    unthresholded = oracles.lowpopart(x, y, q, given, pilot, np.sqrt(max(size**2 - given**2, 0)), delta)[1]
    return unthresholded, roots.sum() * max(given / size, 1) / np.sqrt(n)


@pytest.mark.parametrize("case", CASES)
def test_lowpopart_measures_the_variances_that_the_paper_bounds(case):
    samples, x, y, q = literal(*CASES[case])
    found, (unthresholded, threshold) = lpa.lowpopart(samples), measured(x, y, q, ZERO)
    assert_allclose(found.unthresholded, unthresholded, atol=1e-9)
    assert found.threshold == pytest.approx(threshold)
    assert found.rank == np.sum(np.linalg.svd(unthresholded)[1] > threshold) > 0


def test_the_same_on_hermitian_arms_and_with_an_arm_for_each_sample():
    samples, arms = drawn("hermitian"), structures.problem("hermitian")[0]
    expected = measured(arms[samples.index], samples.response, oracles.covariance(arms, EVEN), 0 * arms[0])
    found = lpa.lowpopart(samples)
    assert_allclose(found.unthresholded, expected[0], atol=1e-9)
    assert found.threshold == pytest.approx(expected[1])

    _, x, y, q = literal(DENSE, WEIGHTS)
    assert lpa.lowpopart(lpa.Samples(x, None, y, covariance=q)).threshold == pytest.approx(
        measured(x, y, q, ZERO)[1]
    )


@pytest.mark.parametrize("given", [0.3, 500.0])
@pytest.mark.parametrize("name", ["noise", "pilot_error"])
def test_one_given_constant_is_used_and_the_other_is_measured(name, given):
    samples, x, y, q = literal(DENSE, WEIGHTS)
    found = lpa.lowpopart(samples, pilot=0.9 * THETA, **{name: given})
    unthresholded, threshold = measured(x, y, q, 0.9 * THETA, given)
    assert_allclose(found.unthresholded, unthresholded, atol=1e-9)
    assert found.threshold == pytest.approx(threshold)


def test_warm_lowpopart_measures_each_half():
    samples, x, y, q = literal(DENSE, WEIGHTS)
    first, level = measured(x[:200], y[:200], q, ZERO, delta=0.025)
    pilot = oracles.truncated(first, np.sum(np.linalg.svd(first)[1] > level))
    expected = measured(x[200:], y[200:], q, pilot, delta=0.025)[0]
    assert_allclose(lpa.warm_lowpopart(samples).unthresholded, expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"noise": 1.0, "rank": 1}])
@pytest.mark.parametrize(("estimator", "error"), [(lpa.lowpopart, 0.06), (lpa.warm_lowpopart, 0.01)])
def test_responses_far_above_one_are_not_shrunk(estimator, error, options):
    """Drawing the cells at random alone leaves LowPopArt an error of 3% in each."""
    samples = lpa.sample(KEY, TABLE.astype("float32"), np.ones(6, "f"), LARGE.astype("f"), 5000)
    found = estimator(samples, **options)
    assert found.rank == 1
    assert np.linalg.norm(found.matrix - LARGE) < error * np.linalg.norm(LARGE)


@pytest.mark.parametrize("name", ["lowpopart", "warm_lowpopart", "gl_lowpopart", "nuclear_least_squares"])
def test_a_signal_as_large_as_the_noise_is_found_by_name(name):
    a, b, c = jax.random.split(KEY, 3)
    arms, theta = lpa.arms.frobenius_sphere(a, 150, 3, 3), lpa.arms.random_theta(b, 3, 3)
    found = lpa.estimate(lpa.sample(c, arms, np.ones(150), theta, 4000), name)
    assert found.rank == 1
    assert np.linalg.norm(found.matrix - theta) < 0.4


def test_the_measured_threshold_finds_the_rank_at_any_size_and_noise():
    def rank(key, size, noise):
        theta = size * lpa.arms.random_theta(key, 3, 4, 2)
        return lpa.lowpopart(lpa.sample(key, DENSE, np.ones(30), theta, 4000, noise=noise)).rank

    sizes, noises = np.tile([1.0, 1, 100, 100], 10), np.tile([0.1, 1], 20)
    assert np.all(each(rank, jax.random.split(KEY, 40), sizes, noises) == 2)


def test_a_few_outliers_do_not_set_the_constants():
    samples = literal(DENSE, WEIGHTS)[0]
    spoilt = samples.replace(response=samples.response.at[:3].set(np.array([1e4, -1e6, 1e8])))
    assert lpa.lowpopart(spoilt).threshold < 1.5 * lpa.lowpopart(samples).threshold


@pytest.mark.parametrize("estimator", [lpa.lowpopart, lpa.warm_lowpopart, lpa.nuclear_least_squares])
def test_responses_of_zero_give_zero_and_a_lone_signal_is_kept(estimator):
    samples = literal(*CASES["diagonal"])[0]
    found = estimator(samples.replace(response=0 * samples.response))
    assert found.rank == 0 and not np.any(found.matrix)
    cell = np.bincount(samples.index).argmax()
    found = estimator(samples.replace(response=5.0 * (samples.index == cell)))
    assert found.rank == 1 and found.matrix.ravel()[cell] == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize("estimator", [lpa.lowpopart, lpa.nuclear_least_squares])
def test_the_derivative_passes_through_what_was_measured(estimator):
    samples = literal(DENSE, WEIGHTS)[0]
    response = np.asarray(samples.response.at[0].set(500))  # This one is capped.
    differences.check(lambda y: differences.score(estimator(samples.replace(response=y)).matrix), response)


@pytest.mark.parametrize("case", ["per arm", "bilinear", "diagonal"])
def test_the_default_penalty_is_the_size_of_the_noise_in_the_gradient(case):
    samples, x, y, _ = literal(*CASES[case])
    found = lpa.nuclear_least_squares(samples)
    # At the minimum, the operator norm of the gradient is the penalty.
    gradient = np.tensordot(y - structures.values(x, found.matrix), x, 1)
    assert np.linalg.norm(gradient, 2) == pytest.approx(0.3 * scatter(x, np.ones(len(x))).sum(), rel=0.2)
    assert (found.rank, found.converged) == (2, True)


@pytest.mark.parametrize(("noise", "error"), [(0.0, 0.01), (0.1, 0.2)])
def test_the_default_penalty_needs_no_span(noise, error, rng):
    x, theta = rng.normal(size=(70, 10, 12)), np.outer(rng.normal(size=10), rng.normal(size=12))
    y = structures.values(x, theta) + noise * np.linalg.norm(theta) * rng.normal(size=70) / 2
    found = lpa.nuclear_least_squares(lpa.Samples(x, None, y))
    assert np.linalg.norm(found.matrix - theta) < error * np.linalg.norm(theta)
