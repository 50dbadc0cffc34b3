"""ESTR's choice of bases."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from calls import AROUND, EPS, each, once
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax.policies import _estr


def test_a_basis_in_any_units_has_its_inverse_and_the_rounding_error_of_its_scaled_form():
    scaled = np.array([[1, -1], [0.5, -0.4]])
    found = once(_estr._basis, scaled * [300, 1e-4])
    assert_allclose(found.inverse, np.linalg.inv(scaled * [300, 1e-4]))
    assert found.error == pytest.approx(EPS * np.linalg.norm(np.linalg.inv(scaled)), rel=1e-6, abs=0)


def test_bases_span_only_if_both_keep_a_digit(coarse_eps):
    def pairs(gap):
        arms = lpa.arms.bilinear(np.eye(2), jnp.array([[1, 1], [1, 1 - gap]]))
        return _estr._pairs(arms, np.array([1, 0]), np.arange(2)).arms.ravel()

    assert each(pairs, 2 * 16 * coarse_eps / AROUND).tolist() == [[2, 3, 0, 1], [4] * 4]


def test_pivoting_takes_the_longest_feature_and_then_the_farthest_from_the_span_so_far(rng):
    features = -np.abs(rng.normal(size=(20, 4)))
    features[0] = 0
    assert_array_equal(
        once(_estr._pivoted, 1e200 * features), scipy.linalg.qr(features.T, pivoting=True)[2][:4]
    )


def test_the_published_rule_takes_the_best_conditioned_of_its_subsets(monkeypatch):
    monkeypatch.setattr(
        _estr, "optimal_design", lambda *_: SimpleNamespace(weights=np.array([0.5, 0.4, 0.1]))
    )
    features = np.array([[1, 0], [1, 0.1], [0, 1.0]])
    assert sorted(once(_estr._published, jax.random.key(0), features)) == [0, 2]
