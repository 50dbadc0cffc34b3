"""The inverse root of a ridge regression."""

import jax.numpy as jnp
import numpy as np
import pytest
from calls import EPS, each

from lpa_jax.arms.sets import DenseArms
from lpa_jax.parts import regression


def test_one_cholesky_factor_serves_only_while_it_is_accurate(monkeypatch):
    """Two features with the correlation c have the variance inflation 1/(1 − c²)."""
    monkeypatch.setattr(regression, "floored_inverse_root", lambda *_: (jnp.zeros((3, 3)), jnp.bool_(True)))

    def inverse(inflation):
        vectors = jnp.array([[1, 1, 0], [0, inflation**-0.5, 0]]) * np.array([32, 1 / 64, 1])
        return regression.quick_inverse_root(DenseArms(vectors[:, None]), np.ones(2), np.array([[0, 0, 5.0]]))

    roots, fell_back = each(inverse, np.array([0.75, 1.25]) * 0.003 / EPS)
    assert fell_back.tolist() == [False, True] and roots[0, 2, 2] == pytest.approx(1 / 5)
