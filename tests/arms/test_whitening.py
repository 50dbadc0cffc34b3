"""Inverse roots of a second moment, against closed forms near singularity."""

import jax.numpy as jnp
import numpy as np
import pytest
from calls import AROUND, EPS, each, once
from numpy.testing import assert_allclose

from lpa_jax.arms import whitening
from lpa_jax.arms.sets import BilinearArms, DenseArms
from lpa_jax.linalg.scaling import exact_digits

RESOLUTION = 1e6


def near_singular(condition):
    """Two features, in other units each, whose inverse root has this norm once the units are taken out."""
    return np.array([[1, 1], [1, 1 + 8**0.5 / condition]]) * [30, 0.02]


def test_a_direction_within_the_resolution_of_zero_counts_as_singular():
    vectors = np.array([near_singular(factor / (RESOLUTION * EPS)) for factor in AROUND])
    roots = each(lambda a: whitening.inverse_root(DenseArms(a[:, None]), np.ones(2), (), RESOLUTION), vectors)
    assert_allclose((vectors[0] @ roots[0]).T @ (vectors[0] @ roots[0]), np.eye(2), atol=1e-5)
    assert np.isnan(roots[1]).all()


@pytest.mark.parametrize("affordable", [True, False])
def test_bilinear_arms_too_many_to_refine_resolve_half_the_digits(affordable, monkeypatch):
    monkeypatch.setattr(whitening, "_REFINEMENT_WORK", 2 * 2 * 2 - (not affordable))
    features = np.array([near_singular(factor / np.sqrt(RESOLUTION * EPS)) for factor in AROUND])

    def root(x):
        return whitening.inverse_root.__wrapped__(
            BilinearArms(x, jnp.ones((1, 1))), np.ones(2), (), RESOLUTION
        )

    roots = each(root, features)
    assert_allclose((features[0] @ roots[0]).T @ (features[0] @ roots[0]), np.eye(2), atol=1e-5)
    assert np.isfinite(roots[1]).all() == affordable


def test_the_floor_is_sixteen_rounding_errors_and_is_reported_once_it_holds_a_percent():
    """The arm and the first row of the prior are parallel, so only the floor and the ridge hold the rest."""
    floor = 16 * EPS * np.sqrt(2 * (3**2 + 4**2))
    ridges = np.r_[0, floor * np.sqrt(100 / AROUND - 1)]

    def floored(ridge):
        prior = jnp.concatenate([np.full((1, 2), 4.0), ridge * np.eye(2)])
        return whitening.floored_inverse_root(DenseArms(np.full((1, 1, 2), 3.0)), np.ones(1), prior)

    roots, matters = each(floored, ridges)
    assert_allclose(np.sum(roots**2, axis=(1, 2)), 1 / (floor**2 + ridges**2), rtol=0.02)
    assert matters.tolist() == [True, False, True]


def test_whitening_gives_a_unit_second_moment_and_bounds_the_error_from_an_offset(rng):
    x, z = (np.c_[np.ones(n), offset + rng.normal(size=(n, 2))] * 7 for n, offset in ((5, 1e8), (6, 3e7)))
    rows, columns = rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(6))
    weights = np.outer(rows, columns).ravel()
    white, _, error = once(whitening.whiten, BilinearArms(x, z), weights)
    vectors = np.kron(white.x, white.z)
    assert_allclose(vectors.T * weights @ vectors, np.eye(9), atol=1e-6)

    def cancellation(features, shares):
        weighted = features * np.sqrt(shares)[:, None]
        root = np.linalg.inv(np.linalg.qr(weighted / np.linalg.norm(weighted, axis=0), "r"))
        return np.linalg.norm(root, axis=0).max()

    lost = cancellation(x, rows) + cancellation(z, columns)
    assert error == pytest.approx(2 + lost / exact_digits(float, 3), rel=1e-5)


@pytest.mark.parametrize(("gap", "message"), [(1e-15, "they have rank 1"), (1e-13, "too ill-conditioned")])
def test_the_error_tells_arms_that_do_not_span_from_ill_conditioned_ones_in_any_units(gap, message):
    vectors = np.array([[1, 1], [1, 1 + gap]]) * [[1e-9], [1e9]] * [1e8, 1e-8]
    assert message in str(whitening.span_error(DenseArms(vectors[:, None])))


def test_the_error_suggests_a_subspace_only_if_no_weights_could_span():
    arms, first = DenseArms(np.eye(3)[:, None]), np.array([1.0, 0, 0])
    assert "subspace" not in str(whitening.span_error(arms, first))
    assert "subspace" in str(whitening.span_error(DenseArms(np.ones((3, 1, 3))), first))
