"""Shrunken factors, where the samples do not span."""

import jax.numpy as jnp
import numpy as np
import pytest
from calls import AROUND, each

import lpa_jax as lpa
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting import shrink
from lpa_jax.fitting.factors import factored
from lpa_jax.fitting.shrink import Factor


def test_a_direction_is_supported_if_it_is_larger_than_its_uncertainty(coarse_eps):
    """The second direction has the length 0.1 on the left and 3 on the right."""
    rounding = (16 * coarse_eps * 1000) ** 2
    room = 0.3**2 - rounding

    def rank(floor, left_variance, right_variance):
        left = Factor(np.diag([500, 0.1]), left_variance * np.eye(4)[None], None)
        return shrink._supported_rank(
            left, Factor(np.diag([2.0, 3]), right_variance * np.eye(4)[None], None), floor
        )

    shares = np.kron(np.diag([1, 1 / (2 * 3**2), 1 / (2 * 0.1**2)]), AROUND)
    assert each(rank, *(room * shares)).tolist() == [2, 1] * 3


def test_with_coarse_rounding_a_table_is_completed_with_and_without_noise(
    coarse_eps, rng, recorded, monkeypatch
):
    counts = 1.0 * (rng.random(80) < 0.75)
    pattern, errors = (rng.normal(size=(8, 2)) @ rng.normal(size=(2, 10))).ravel(), rng.normal(size=80)
    truths = np.array([pattern, pattern, pattern + 30, pattern + 3000])
    units = np.sqrt(truths**2 @ counts / counts.sum())[:, None]
    # In place of the rank comes the floor, which has no other effect.
    monkeypatch.setattr(shrink, "_supported_rank", lambda left, right, floor: floor)

    def solved(responses):
        problem = factored(Tally(lpa.arms.entries(8, 10), counts, responses))
        return shrink.shrink(problem, jnp.zeros(()), jnp.int32(counts.sum()), 3)

    found = each(solved, (truths + np.outer([0.1, 0, 0.1, 0], errors)) / units)
    fitted = (found.left @ found.right.mT).reshape(4, 80)
    assert found.converged.all() and np.all(np.std(fitted * units - truths, axis=1) < [0.2, 0.02, 0.4, 2])
    recorded(*fitted, *found.variance, *found.rank, found.parameters, rtol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_table_of_rank_one_with_next_to_no_noise_is_completed_to_within_that_noise(dtype, rng):
    """Its rows have fewer measured cells than the factors have columns, so the prior decides the rest."""
    for noise in np.repeat([0, 1e-9, 1e-5], 3):
        table, seen = np.outer(rng.uniform(1, 6, 12), rng.uniform(1, 6, 9)), rng.permutation(108)[:83]
        response = table.ravel()[seen] + noise * rng.normal(size=83)
        found = lpa.fit(lpa.Samples(lpa.arms.entries(12, 9, dtype), seen, response.astype(dtype)))
        assert found.converged and (found.rank == 1 or noise)
        assert np.abs(found.matrix - table).max() < 5 * noise + 50 * np.finfo(dtype).eps * table.max()
