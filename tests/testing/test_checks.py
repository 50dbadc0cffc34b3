"""`lpa.testing` passes every built-in method, and names the fault in broken ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax import parts, policies
from lpa_jax.automatic.named import ESTIMATORS
from lpa_jax.testing import check_estimator, check_policy


def cases(names, quick):
    return [pytest.param(name, marks=[pytest.mark.full] * (name not in quick)) for name in names]


@pytest.mark.parametrize("name", cases(policies.__all__, ["low_oful", "uniform"]))
def test_a_built_in_policy_passes(name):
    told = {"estimate": np.eye(2, 3), "complement_ridge": 9} if name == "low_oful" else {}
    check_policy(getattr(policies, name)(**told))


@pytest.mark.parametrize("name", cases(ESTIMATORS, ["lowpopart"]))
def test_a_built_in_estimator_passes(name):
    check_estimator(ESTIMATORS[name])


def sums(samples):
    return samples.arms.combine(samples.tally()[1])


@pytest.mark.parametrize(
    ("finding", "estimator"),
    [
        (r"3×4 arms.*shape \(3, 4\)", lambda samples: sums(samples).T),
        ("float32: the estimate is in float64", lambda samples: sums(samples) + jnp.zeros((3, 4), "float64")),
        ("masked.*not finite", lambda samples: samples.arms.combine(1 / samples.tally()[0])),
        ("Under jit.*Tracer", lambda samples: np.asarray(sums(samples))),
        ("padding changed", lambda samples: sums(samples) / len(samples.index)),
    ],
)
def test_a_broken_estimator_is_told_why(finding, estimator):
    with pytest.raises(AssertionError, match=finding):
        check_estimator(estimator)
    if "padding" in finding:
        check_estimator(estimator, padding=False)


class Careless(parts.Phase):
    total: jax.Array

    def choose(self, key, t, offer):
        return offer.draw(key)

    def absorb(self, pulls):
        return self.replace(total=self.total + pulls.reward.sum())


def choosing(select, **more):
    return lpa.Policy(lambda *_: 0, select, lambda *_: 0, **more)


@pytest.mark.parametrize(
    ("finding", "policy"),
    [
        ("Under jit.*Tracer", choosing(lambda key, state, mask: np.argmax(np.asarray(mask)))),
        ("chose arm 99", choosing(lambda key, state, mask: 99)),
        ("float32.*float64", choosing(lambda key, _, mask: mask.argmax(), estimate=lambda _: np.eye(3, 4))),
        ("padding.*total", parts.phased(lambda key, arms, _: Careless(jnp.zeros((), arms.dtype)))),
    ],
)
def test_a_broken_policy_is_told_why(finding, policy):
    """A policy that ignores its mask is the example in the docstring of `check_policy`, which is run too."""
    with pytest.raises(AssertionError, match=finding):
        check_policy(policy, horizon=50)


@pytest.mark.full
@pytest.mark.parametrize(
    "policy",
    [
        policies.lowrank_thompson(1, factored=True),
        policies.lowrank_thompson(1, factored=True, learn=True),
        policies.lpa_estr(1, complement="drop"),
    ],
)
def test_the_forms_for_large_arms_pass(policy):
    check_policy(policy)
