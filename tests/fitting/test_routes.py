"""Whether the samples allow least squares."""

import jax.numpy as jnp
import numpy as np
from calls import AROUND, EPS, each
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.arms import pairs
from lpa_jax.arms.sets import DenseArms
from lpa_jax.estimators.samples import count
from lpa_jax.fitting import routes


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
