"""Each stage keeps to a budget of equations, since XLA's time goes with the number of kernels.

A budget is about a tenth above the count. Raise one only for work that a user gains from.
"""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax.sweeps.cutting import cut, equations_in

KEY, THETA = jax.random.key(0), np.outer([1, 0.5, 0, -1], [0.5, 0, 0, 1, 0.25]).astype("float32")


def arms_of(key):
    return lpa.arms.frobenius_sphere(key, 100, 4, 5)


def estimating(estimator):
    def trial(key):
        samples = lpa.sample(key, arms_of(key), jnp.full(100, 0.01), THETA, 2000)
        return estimator(samples).matrix

    return trial


def playing(policy):
    return lambda key: lpa.simulate(key, policy, lpa.Bandit(arms_of(key), THETA), 10_000).regret


def arm_means(samples):
    counts, sums = samples.tally()
    return samples.arms.combine(sums / jnp.maximum(counts, 1))


TRIALS = {
    "design": lambda key: lpa.optimal_design(arms_of(key)).weights,
    "lowpopart": estimating(lambda samples: lpa.lowpopart(samples, 1.0, pilot_error=1.0)),
    "fit": estimating(lpa.fit),
    "oful": playing(lpa.policies.oful()),
    "lpa_estr": playing(lpa.policies.lpa_estr()),
    "lowrank_thompson": playing(lpa.policies.lowrank_thompson()),
    "explore_then_refine": playing(lpa.policies.explore_then_refine(estimator=arm_means)),
}
BUDGETS = {
    "design": {"normal": 160, "trial": 10, "built_in_design": 1160},
    "lowpopart": {"normal": 160, "trial": 20, "drawn": 510, "unthresholded": 430, "truncate": 80},
    "fit": {"normal": 160, "trial": 20, "drawn": 510, "balance": 440, "search_ranks": 2760, "complete": 510},
    "oful": {
        "normal": 160,
        "trial": 20,
        "scales": 180,
        "begin": 50,
        "start": 540,
        "play_phase": 1220,
        "trace": 10,
    },
    "lpa_estr": {
        "normal": 160,
        "trial": 30,
        "rank": 80,
        "scales": 180,
        "begin": 190,
        "built_in_design": 1150,
        "inverse_root": 140,
        "play_phase": 2170,
        "second_phase": 240,
        "start": 790,
        "trace": 10,
    },
    "lowrank_thompson": {
        "normal": 160,
        "trial": 30,
        "rank": 80,
        "scales": 180,
        "begin": 30,
        "start": 30,
        "balance": 440,
        "play_phase": 1570,
        "trace": 10,
    },
    "explore_then_refine": {
        "normal": 160,
        "trial": 110,
        "rank": 80,
        "scales": 180,
        "built_in_design": 1160,
        "play_phase": 1940,
        "second_phase": 240,
        "tally": 170,
        "estimator": 10,
        "start": 790,
        "trace": 10,
    },
}


def equations_by_stage(trial):
    """The stages of one name count together. "trial" is all that lies between the package's calls."""
    with jax.enable_x64(False):
        pieces = cut(jax.make_jaxpr(trial)(KEY), with_reports=False).pieces
    counts = collections.Counter()
    for name, jaxpr in pieces:
        counts[name] += equations_in(jaxpr)
    return counts


@pytest.mark.parametrize("name", TRIALS)
def test_each_stage_keeps_to_its_budget(name):
    counts, budgets = equations_by_stage(TRIALS[name]), BUDGETS[name]
    assert {stage: count for stage, count in counts.items() if count > budgets.get(stage, 0)} == {}
