"""Complex numbers are refused wherever they have no meaning."""

import functools

import jax
import numpy as np
import pytest
from span_cases import KEY

import lpa_jax as lpa

TABLE, ONES = lpa.arms.entries(1, 2), np.ones((1, 2))
TAKES_REAL_NUMBERS = {
    "arms": lambda z: lpa.hardness(z * np.eye(2)[:, None], np.ones(2)),
    "subspace": lambda z: lpa.arms.subspace(z * np.eye(2)[:, None]),
    "features": lambda z: lpa.arms.bilinear(z * ONES, ONES),
    "weights": lambda z: lpa.hardness(TABLE, z * np.ones(2)),
    "targets": lambda z: lpa.optimal_design(TABLE, "G", targets=z * ONES[None]),
    "theta": lambda z: lpa.Bandit(TABLE, z * ONES),
    "values": lambda z: TABLE.values(z * ONES),
    "noise": functools.partial(lpa.sample, KEY, TABLE, np.ones(2), ONES, 5),
    "response": lambda z: lpa.Samples(TABLE, None, z * np.ones(2)),
    "matrix": lambda z: lpa.threshold_singular_values(z * ONES),
    "solve": lambda z: lpa.inverse_covariance(TABLE, np.ones(2)).solve(z * ONES),
    "theory": lambda z: lpa.theory.lpa_etc_exploration(z, 100, noise=1, reward_bound=1),
    "policy": lambda z: lpa.policies.oful(noise=z),
}


@pytest.mark.parametrize("name", TAKES_REAL_NUMBERS)
@pytest.mark.parametrize("how", [lambda function: function, jax.jit], ids=["concrete", "traced"])
def test_complex_numbers_are_refused_anywhere_else(name, how):
    with pytest.raises(ValueError, match="not complex"):
        how(TAKES_REAL_NUMBERS[name])(1 + 1j)
