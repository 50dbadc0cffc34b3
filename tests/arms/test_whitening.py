"""The memory that a dense covariance is said to need."""

import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax import _checks
from lpa_jax.arms.whitening import check_dense_fits


@pytest.mark.parametrize(
    ("arms", "numbers"),
    [
        (lambda: lpa.arms.as_arms(np.ones((900, 3, 4))), 4 * 900 * 12 + 8 * 12**2),
        (lambda: lpa.arms.bilinear(np.ones((400, 3)), np.ones((500, 4))), 8 * 400 * 500 + 8 * 12**2),
    ],
    ids=["dense", "bilinear"],
)
def test_the_memory_that_is_asked_for_is_that_in_the_manual(arms, numbers, monkeypatch):
    arms, asked = arms(), []
    monkeypatch.setattr(_checks, "fits_in_memory", lambda what, elements, *_: asked.append(elements))
    check_dense_fits(arms)
    assert asked == [pytest.approx(numbers, rel=0.01)]
