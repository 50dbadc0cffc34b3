"""Ridge regression, against NumPy."""

import numpy as np
import statements
from numpy.testing import assert_allclose
from part_cases import ARMS

import lpa_jax as lpa
from lpa_jax import parts


def test_a_ridge_that_was_not_updated_keeps_its_last_estimate():
    pulls = parts.Pulls(np.arange(300) % len(ARMS), np.linspace(1, 2, 300), np.ones(300, bool))
    solved = parts.Ridge.start(ARMS, 1.0).add(pulls).solve()
    rows = np.asarray(lpa.arms.as_arms(ARMS).dense())[pulls.arm].reshape(300, -1)
    expected = statements.ridge(rows, pulls.reward, np.ones(6))[0]
    later = solved.add(pulls.replace(reward=-pulls.reward)).add(pulls).add(pulls)
    assert_allclose([solved.estimate.ravel(), later.estimate.ravel()], [expected, expected], atol=1e-9)
