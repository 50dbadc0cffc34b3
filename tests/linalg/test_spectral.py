"""Derivatives of spectral functions near repeated values."""

import jax
import numpy as np
import pytest
from calls import EPS, each, once
from numpy.testing import assert_allclose

from lpa_jax.linalg import spectral


@pytest.mark.parametrize("size", [1e-3, 300.0])
def test_the_derivative_of_a_cube_keeps_its_digits_however_near_two_singular_values_are(size, rng):
    """Cubing the singular values gives `M Mᵀ M`, whose derivative needs no decomposition."""
    u, _, vt = np.linalg.svd(rng.normal(size=(3, 4)), full_matrices=False)
    matrices = size * np.array([u * [1, 1 - gap, 0] @ vt for gap in np.geomspace(1e-15, 0.5, 30)])
    change = rng.normal(size=matrices.shape)

    def slope(matrices):
        return jax.jvp(
            lambda m: spectral.spectral_map(lambda s, _: s**3, m, None)[0], (matrices,), (change,)
        )[1]

    exact = (
        change @ matrices.mT @ matrices + matrices @ change.mT @ matrices + matrices @ matrices.mT @ change
    )
    assert_allclose(once(slope, matrices), exact, atol=1e-9 * size**2)


def test_a_threshold_between_near_values_has_the_steep_derivative_of_their_rotation():
    def kept(values, level):
        return values * (values > level)

    def slope(matrix):
        return jax.jvp(lambda m: spectral.spectral_map(kept, m, 5.0)[0], (matrix,), (1 - np.eye(2),))[1]

    assert once(slope, np.diag([5 + 1e-7, 5 - 1e-7]))[0, 1] == pytest.approx(5 / 2e-7, rel=1e-6)


def test_top_eigenvalues_within_rounding_of_each_other_share_the_gradient():
    blocks = 40 * np.c_[np.ones(2), 1 - np.array([24, 40]) * EPS, np.zeros(2)]
    found = each(jax.grad(lambda block: spectral.top_eigenvalue((block,))), blocks)
    assert_allclose(found, [[0.5, 0.5, 0], [1, 0, 0]])
