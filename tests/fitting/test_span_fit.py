"""`fit` on a subspace, against least squares over factors."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import structures
from calls import each
from numpy.testing import assert_allclose
from span_cases import EVEN, KEY, drawn, marked

import lpa_jax as lpa
from lpa_jax.arms.span_balance import balance_span
from lpa_jax.fitting import beliefs, span_descent
from lpa_jax.linalg.kernels import eigh


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("symmetric", "float64"), ("skew", "float64"), ("uncentred", "float64"), ("hermitian", "float32")],
)
def test_fit_is_as_good_as_least_squares_told_the_rank_and_its_intervals_cover(kind, dtype, recorded):
    (arms, theta), errors, covered = structures.problem(kind), [], []
    truth = structures.values(arms, theta)
    for seed in range(100):
        samples = drawn(kind, seed, dtype)
        found = lpa.fit(samples)
        told = structures.best_of_rank_two(kind, arms, *np.asarray(samples.tally(), float), theta)
        low, high = np.asarray(found.interval(samples.arms))
        errors.append([np.linalg.norm(np.asarray(matrix) - theta) for matrix in (found.matrix, told)])
        covered.append((low <= truth) & (truth <= high))
        assert found.converged and not found.shrunk
        at_its_rank = np.asarray(found.left) * np.asarray(found.singular_values) @ np.asarray(found.right).T
        if found.rank == 2:
            assert np.linalg.norm(at_its_rank - told) < 0.01 * errors[-1][1]
    assert np.divide(*np.mean(errors, axis=0)) <= 1.1 and 0.92 <= np.mean(covered) <= 0.98
    assert found.matrix.real.dtype == dtype and np.iscomplexobj(found.matrix) == (kind == "hermitian")
    np.testing.assert_allclose(found.predict(arms), structures.values(arms, found.matrix), atol=1e-4)
    if kind != "uncentred":  # There the conditioning magnifies rounding errors.
        recorded(errors, low, high, rtol=1e-7 if dtype == "float64" else 1e-3)


def test_fit_shrinks_where_the_samples_do_not_span_and_is_zero_without_a_signal(recorded):
    arms, theta = marked(structures.problem("symmetric")[0]), np.outer([1, 2, 0, -1], [1, 2, 0, -1]) / 6
    samples = lpa.sample(KEY, arms, 1.0 * (np.arange(24) < 9), theta, 2000, 0.1)  # 9 of 10 dimensions
    found, truth = lpa.fit(samples), samples.arms.values(theta)
    assert found.shrunk and found.rank == 1
    assert np.all(np.abs(found.predict(samples.arms) - truth) < 4 * found.standard_error(samples.arms))
    for response in (samples.response - truth[samples.index], np.zeros(2000)):
        nothing = lpa.fit(lpa.Samples(samples.arms, samples.index, response, EVEN))
        assert nothing.converged and nothing.rank == 0 and not nothing.matrix.any()
    recorded(found.matrix, found.standard_error(samples.arms))


def test_estimates_in_a_subspace_are_differentiable_in_the_arms():
    (arms, _), samples = structures.problem("hankel"), drawn("hankel")
    rng = np.random.default_rng(1)
    direction = structures.hankel(rng, 24, 3, 4)

    def estimates(arms):
        moved = lpa.Samples(lpa.arms.subspace(arms), samples.index, samples.response)
        return jnp.stack([lpa.fit(moved, 2).matrix, lpa.nuclear_least_squares(moved, 20.0).matrix])

    both = jax.jit(lambda arms: jax.jvp(estimates, (arms,), (direction,)))
    (found, _), slopes = both(arms)
    np.testing.assert_allclose(
        slopes, oracles.slope(lambda at: both(at)[0], arms, direction, 1e-4), atol=1e-4
    )
    assert np.linalg.matrix_rank(found, 1e-10) == 2 and np.ptp(np.diag(found[::-1], 1)) < 1e-12


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(span_descent, "MAX_STEPS", 2)
    arms = structures.problem("symmetric")[0][:23]  # No other test compiles a fit for this shape.
    response = (
        np.tile(structures.values(arms, structures.problem("symmetric")[1]), 2) + np.sin(np.arange(46)) / 99
    )
    assert lpa.fit(lpa.Samples(marked(arms), np.arange(46) % 23, response), 2).status == lpa.Status.MAX_STEPS


def test_with_coarse_rounding_the_rank_is_found_from_few_noisy_or_exact_samples(
    coarse_eps, rng, recorded, monkeypatch
):
    # The coarse jitter follows the basis of a repeated eigenvalue. Parting the values makes it unique.
    monkeypatch.setattr(beliefs, "eigh", lambda matrix: eigh(matrix + 1e-6 * np.diag(range(len(matrix)))))
    arms, theta = structures.problem("symmetric")
    weak = theta + 0.55 * np.outer(*[np.linalg.eigh(theta)[1][:, 0]] * 2)  # Its second value is 0.15.
    cases = [(theta, 0.0, 24, 96), (theta, 0.02, 9, 96), (theta, 0.01, 24, 11), (theta, 0.01, 24, 14)]
    cases += [(weak, noise, 24, 30) for noise in np.geomspace(0.01, 0.5, 24)]
    index = np.array([np.arange(96) % count for _, _, count, _ in cases])
    responses = np.array(
        [
            structures.values(arms, each)[np.arange(96) % k] + sd * rng.normal(size=96)
            for each, sd, k, _ in cases
        ]
    )

    def fitted(index, response, size):
        found = lpa.fit(lpa.Samples(lpa.arms.subspace(arms), index, response, size=size))
        return found.matrix, found.rank, found.status, found.standard_error(arms)

    matrices, ranks, statuses, errors = each(fitted, index, responses, np.array([case[-1] for case in cases]))
    assert ranks[[0, 3, 4, -1]].tolist() == [2, 2, 2, 0] and 1 in ranks[4:]
    assert_allclose(matrices[0], theta, atol=1e-3)
    assert errors[0].max() < 1e-5  # The scatter of exact samples is only rounding, so it is not recorded.
    recorded(matrices, ranks, 1 + statuses, np.nan_to_num(errors[1:], posinf=0), rtol=1e-8)


def test_the_policies_fit_in_a_subspace_nears_least_squares_at_its_rank(rng, recorded):
    arms, theta = structures.problem("skew")
    counts = rng.uniform(5, 50, 24)
    sums = counts * (structures.values(arms, theta) + 0.1 * rng.normal(size=24))

    def fitted(steps, ridge_root):
        span = balance_span(lpa.arms.subspace(arms))
        found = span_descent.ridge_fit_of_rank(span, counts, sums, rank=1, ridge_root=ridge_root, steps=steps)
        return (span.change @ found).reshape(4, 4).T

    plain, two_steps, settled = each(fitted, np.array([0, 2, 20]), np.array([3.0, 3, 0]))
    ridge = np.linalg.solve(oracles.covariance(arms, counts) + 9 * np.eye(16), sums @ oracles.vectors(arms))
    assert_allclose(plain, ridge.reshape(4, 4).T, atol=1e-9)
    assert_allclose(settled, structures.best_of_rank_two("skew", arms, counts, sums, theta), atol=1e-5)
    recorded(two_steps)


def test_a_fit_of_counts_on_a_subspace_is_within_its_errors_of_the_truth(recorded):
    (arms, theta), samples = (
        structures.problem("hermitian"),
        drawn("hermitian", family="poisson", weights=np.ones(24)),
    )
    found = lpa.fit(samples, 2)
    low, high = np.log(jax.device_get(found.interval(arms, 0.999)))
    assert found.converged and np.all(
        (low < structures.values(arms, theta)) & (structures.values(arms, theta) < high)
    )
    recorded(found.matrix, high - low)
