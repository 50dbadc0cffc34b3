"""The variance of a fit's value on arms that are not cells."""

import numpy as np
import oracles
import pytest
from calls import once
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.fitting.uncertainty import JointUncertainty, Widened


@pytest.mark.parametrize("applies", [True, False])
def test_independent_errors_of_the_cells_add_to_the_fits_own_variance(applies, rng):
    arms, root, cells = rng.normal(size=(5, 2, 3)), rng.normal(size=(6, 4)), rng.random((2, 3))
    found = once(
        Widened.variance, Widened(JointUncertainty(root, 0.3), applies, cells), lpa.arms.as_arms(arms)
    )
    covariance = applies * 0.3 * root @ root.T + np.diag(cells.T.ravel())
    assert_allclose(found, np.diag(oracles.vectors(arms) @ covariance @ oracles.vectors(arms).T))
