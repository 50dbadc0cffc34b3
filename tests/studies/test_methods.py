"""What a study tells its methods."""

import jax
import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax.studies import (
    description,
    instances,
    methods,
)


def test_policies_are_told_the_spectrum_of_the_instance():
    problem = description.Problem(
        arms="entries", shape=[3, 4], rank=2, singular_values=[3.0, 0.5], degrees_of_freedom=9.0
    )
    bandit, told = instances.draw_instance(jax.random.key(0), problem, "float64", None), {}

    def factory(rank, norm_bound, singular_bound):
        told.update(rank=rank, norm_bound=float(norm_bound), singular_bound=float(singular_bound))
        return lpa.policies.uniform()

    methods.make_policy(factory, {}, 2, bandit)
    assert told == pytest.approx({"rank": 2, "norm_bound": 3.5, "singular_bound": 0.5})
    assert np.std(bandit.distribution(jax.random.key(0), (100_000,), float)) == pytest.approx(1, rel=0.02)
