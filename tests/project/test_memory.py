"""The memory that work is said to need, before anything is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax import _checks, policies
from lpa_jax.arms.changing import ChangingArms
from lpa_jax.arms.dense import DenseArms

KEY, DENSE, TABLE = jax.random.key(0), np.ones((50, 3, 4)), lpa.arms.entries(30, 40)


def pairs():
    return lpa.arms.bilinear(np.ones((7, 3)), np.ones((9, 4)))


def samples(arms, **family):
    return lpa.Samples(arms, np.arange(20), np.ones(20), **family)


def start(policy, changing=False):
    return policy.init(
        KEY, ChangingArms(DenseArms(jnp.asarray(DENSE).mT[None]), 1) if changing else pairs(), 1000
    )


NEEDS = {
    "A dense arm set": (lambda: lpa.arms.as_arms(DENSE), 3 * DENSE.size),
    "A dense array of 63": (lambda: pairs().dense(), 63 * 12),
    "A dense set of 50": (lambda: lpa.arms.operator_ball(KEY, 50, 3, 4), 3 * DENSE.size),
    "The Pauli set": (lambda: lpa.arms.pauli(3), 12 * 64 * 8 * 8),
    "A dense covariance for 50": (
        lambda: lpa.arms.as_arms(DENSE)._check_gram_fits(),
        4 * DENSE.size + 8 * 12**2,
    ),
    "A dense covariance for 63": (
        lambda: pairs()._check_gram_fits(),
        8 * 63 + 7 * 3**2 + 9 * 4**2 + 8 * 12**2,
    ),
    "Newton's system": (lambda: lpa.optimal_design(DENSE, method="newton"), 8 * 50**2),
    "An array of 20 one-sample": (lambda: lpa.one_sample_estimates(samples(DENSE)), 3 * 20 * 12),
    "Fitting 1,200 arms": (lambda: lpa.fit(samples(TABLE)), 12 * 1200),
    # It keeps three copies of 400 draws, which have 12 numbers for each row and each column.
    "The posterior of a 30 × 40": (lambda: lpa.posterior(KEY, samples(TABLE)), 10 * 1200 + 3 * 400 * 12 * 70),
    "Keeping 300 samples": (lambda: start(policies.explore_then_commit("uniform", exploration=300)), 2 * 300),
    "Keeping 1,000 rounds": (
        lambda: start(policies.glm_ucb(family="poisson", norm_bound=1), changing=True),
        3 * 1024 * 12,
    ),
    "A net of 70 matrices": (
        lambda: start(policies.low_loc(net_size=70, noise=1, norm_bound=1)),
        3 * 70 * 12,
    ),
    "A net of 8 features": (lambda: start(policies.falb(net_size=8, noise=1, norm_bound=1)), 16 * 7 * 8),
}


@pytest.mark.parametrize("what", NEEDS)
def test_the_estimate_counts_the_arrays_that_the_work_keeps(what, monkeypatch):
    def refuse(work, numbers, *_):
        if work.startswith(what):
            raise MemoryError(numbers)

    monkeypatch.setattr(_checks, "fits_in_memory", refuse)
    call, numbers = NEEDS[what]
    with pytest.raises(MemoryError) as refusal:
        jax.eval_shape(call)
    assert refusal.value.args == (numbers,)
