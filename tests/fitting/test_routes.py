"""Whether the samples allow least squares."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import AROUND, EPS, each
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.arms import pairs
from lpa_jax.arms.sets import DenseArms
from lpa_jax.estimators.samples import count
from lpa_jax.fitting import routes
from lpa_jax.sweeps.cutting import cut, equations_in


def coverage_of(samples, spare):
    return routes.coverage(samples.arms, samples.tally()[0], count(samples), spare)


def test_least_squares_needs_ten_samples_beyond_the_dimension():
    arms, search = lpa.arms.entries(2, 3), routes.Search(2, False, None, False)

    def spans(size):
        return coverage_of(lpa.Samples(arms, np.arange(20) % 6, np.ones(20), size=size), search.spare).spans

    assert each(spans, np.array([15, 16])).tolist() == [False, True]


def test_least_squares_is_used_while_the_normal_equations_keep_one_digit():
    """For these arms, the sum of each entry's variance inflation is 8 over the squared gap."""

    def spans(gap):
        arms = DenseArms((jnp.array([[1, 1], [1, 1 + gap]]) * np.array([30, 0.2]))[:, None])
        return coverage_of(lpa.Samples(arms, np.arange(6) % 2, np.ones(6)), 0).spans

    assert each(spans, np.sqrt(8 * EPS / (0.1 * AROUND))).tolist() == [True, False]


def test_one_weak_direction_is_left_to_shrinkage_and_a_dominant_one_is_unresolved(rng):
    vectors, direction = rng.normal(size=(20, 6)), np.full(6, 6**-0.5)

    def covered(stretch):
        arms = DenseArms(
            (vectors + (stretch - 1) * np.outer(vectors @ direction, direction)).reshape(20, 3, 2)
        )
        return coverage_of(lpa.Samples(arms, None, np.ones(20)), 0)[1:]

    spans, resolved = each(covered, np.array([1, 1e-9, 1e9]))
    assert spans.tolist() == [True, False, False] and resolved.tolist() == [True, True, False]


def test_large_bilinear_arms_need_twice_as_many_pairs_as_unknowns_and_get_a_product_covariance(
    rng, monkeypatch
):
    monkeypatch.setattr(pairs, "DENSE_LIMIT", 5)
    x, z, index = rng.normal(size=(4, 2)), rng.normal(size=(5, 3)), 3 * np.arange(20) % 20

    def coverage(size):
        return coverage_of(lpa.Samples(lpa.arms.bilinear(x, z), index, np.ones(20), size=size), 0)

    found = each(coverage, np.array([11, 12]))
    assert found.spans.tolist() == [False, True]
    assert_allclose(found.inverse.rows[1], np.linalg.inv(x.T * np.bincount(index[:12] // 5) @ x / 12))


def problem(rng, distinct):
    """Samples of a 2×3 matrix of rank one, on so many of twelve arms."""
    arms, index = rng.normal(size=(12, 2, 3)), np.arange(60) % distinct
    means = np.tensordot(arms, np.outer([1, 2], [1, 0, 2]))
    return lpa.Samples(arms, index, means[index] + 0.1 * rng.normal(size=60))


@pytest.mark.parametrize(("route", "distinct"), [("least_squares", 12), ("shrinkage", 5)])
def test_a_chosen_route_gives_what_the_samples_would_choose_from_a_smaller_program(route, distinct, rng):
    samples = problem(rng, distinct)
    chosen, default = lpa.fit(samples, 1, route=route), lpa.fit(samples, 1)
    assert chosen.shrunk == default.shrunk == (route == "shrinkage")
    assert_allclose(chosen.matrix, default.matrix, atol=1e-9)

    def size(route):
        return equations_in(jax.make_jaxpr(lambda s: lpa.fit(s, 1, route=route))(samples).jaxpr)

    assert size(route) < 0.85 * size(None)


def test_shrinkage_serves_samples_that_span(rng):
    found = lpa.fit(problem(rng, 12), 1, route="shrinkage")
    assert found.shrunk
    assert_allclose(found.matrix, np.outer([1, 2], [1, 0, 2]), atol=0.1)


def test_least_squares_refuses_samples_that_do_not_span_and_under_tracing_gives_nan(rng):
    samples, fit = problem(rng, 5), functools.partial(lpa.fit, rank=1, route="least_squares")
    for few in (samples, lpa.Samples(samples.arms, np.arange(5), np.arange(5.0))):
        with pytest.raises(ValueError, match="needs at least 6 samples that span"):
            fit(few)
    found = jax.jit(fit)(samples)
    assert np.isnan(found.matrix).all() and found.status == lpa.Status.NOT_FINITE
    with pytest.raises(ValueError, match="route must be"):
        lpa.fit(samples, route="ridge")


def test_least_squares_gives_nan_if_the_samples_span_but_leave_too_few_for_the_noise(rng):
    samples = problem(rng, 12)
    found = each(lambda n: lpa.fit(samples.replace(size=n), route="least_squares").matrix, np.array([15, 16]))
    assert np.isnan(found[0]).all() and np.isfinite(found[1]).all()


def test_the_derivative_of_a_fit_whose_values_make_it_shrunk_raises_unless_they_are_traced(rng):
    samples = problem(rng, 5)
    slope = jax.grad(lambda response: lpa.fit(samples.replace(response=response), 1).matrix.sum())
    with pytest.raises(ValueError, match="shrunk fit has no derivative"):
        slope(samples.response)
    assert np.isnan(jax.jit(slope)(samples.response)).all()


def test_a_trial_compiles_only_the_steps_of_a_fit_that_it_uses(rng):
    def stages(read):
        traced = jax.make_jaxpr(lambda samples: read(lpa.fit(samples)))(problem(rng, 12))
        return {piece.name for piece in cut(traced, with_reports=False).pieces}

    assert {"search_ranks", "complete"} <= stages(lambda found: found.matrix)
    assert not {"certify", "triplets"} & stages(lambda found: found.matrix)
    assert not {"certify", "complete"} & stages(lambda found: found.rank)
    assert "certify" in stages(lambda found: found.converged)
