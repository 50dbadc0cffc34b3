"""Thompson sampling on clicks and counts, and with learnt scales."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from calls import EPS, each, once
from family_cases import ARMS, CUMULANT, FLAT, KEY, MEAN, SLOPE, THETA, both, drawn, link
from live_models import own_estimates
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.policies._thompson import _LowRankThompson


@both
def test_thompsons_belief_is_laplaces_approximation(family, recorded):
    samples = drawn(family, 500)
    counts, sums = map(np.asarray, samples.tally())
    live = lpa.Live(KEY, lpa.policies.linear_thompson(norm_bound=2, family=family), ARMS, 1000)
    live.warm_start(samples)
    mode = scipy.optimize.minimize(
        lambda t: counts @ CUMULANT[family](FLAT @ t) - sums @ FLAT @ t + 1.5 * t @ t, np.zeros(12)
    ).x
    slope = SLOPE[family](FLAT @ mode)
    errors = np.sqrt(
        np.diag(FLAT @ np.linalg.solve(FLAT.T * (counts * slope) @ FLAT + 3 * np.eye(12), FLAT.T))
    )
    assert_allclose(own_estimates(live), [MEAN[family](FLAT @ mode), slope * errors], rtol=0.03)
    with pytest.raises(ValueError, match="gives only"):
        live.tell(0, 0.5)
    recorded(*own_estimates(live))


@pytest.mark.parametrize(("family", "name"), [("bernoulli", "lowrank_thompson"), ("poisson", "oful")])
def test_regret_is_on_the_scale_of_the_mean(family, name, recorded):
    policy = (
        lpa.policies.oful(noise=1, norm_bound=1)
        if name == "oful"
        else lpa.policies.lowrank_thompson(2, norm_bound=2, family=family)
    )
    trace, means = (
        lpa.simulate(KEY, policy, lpa.Bandit(ARMS, THETA, family=family), 4000, history=True),
        MEAN[family](link(THETA)),
    )
    assert trace.regret[-1] == pytest.approx(np.sum(means.max() - means[trace.arm]))
    assert trace.regret[-1] < 0.15 * 4000 * (means.max() - means.mean())
    assert np.all(trace.reward % 1 == 0) and trace.reward.mean() == pytest.approx(
        means[trace.arm].mean(), rel=0.04
    )
    recorded(trace.arm, trace.estimate)


def test_a_policy_that_learns_plays_alike_in_any_units_and_nearly_as_if_told(recorded):
    def shifted_normal(shift, *given):
        return shift + jax.random.normal(*given)

    def regret(policy, scale, shift):
        noise = jax.tree_util.Partial(shifted_normal, shift)
        bandit = lpa.Bandit(ARMS, scale * THETA, scale, distribution=noise)
        return np.mean(
            [lpa.simulate(jax.random.key(i), policy, bandit, 3000).regret[-1] / scale for i in range(12)]
        )

    learner = lpa.policies.lowrank_thompson(2, learn=True)
    small, large = regret(learner, 1e-3, -50.0), regret(learner, 1e3, 1e3)
    assert small == pytest.approx(large, rel=1e-3)
    assert small < 1.3 * regret(lpa.policies.lowrank_thompson(2, norm_bound=np.linalg.norm(THETA)), 1.0, 0.0)
    recorded(small, large, rtol=1e-6)


def test_the_low_rank_prior_has_the_variances_of_its_docstring():
    """The fit is `s·e₁e₁ᵀ` in a 3×4 matrix, and the mean has one more entry, on the complement."""

    def variances(s, beyond, v, factored=False):
        fitted = jnp.zeros((3, 4)).at[0, 0].set(s)
        belief = SimpleNamespace(
            isotropic=lambda rank: (fitted.at[2, 3].set(beyond), fitted, v), rank_for=lambda rank: rank
        )
        belief.factored = factored
        return _LowRankThompson(None, 8, 0.04, 1, 0.75, 100).prior(belief)[1][np.array([0, 1, 11])]

    s, beyond, v = np.array([[0.8, 0.3, 0.004], [0.8, 0.01, 0.004], [0, 0, 0.004], [0.8, 0, 0]]).T
    unexplained = np.maximum(beyond**2 / 6 - v * (1 - 12 * v), 0)
    complement = [*((2 * v[:2] / 0.8) ** 2 + unexplained[:2]), 1 / 12, (32 * EPS) ** 2]
    assert_allclose(each(variances, s, beyond, v), np.c_[np.ones(4), np.full(4, 3 / 12), complement])
    assert_allclose(once(lambda: variances(0.8, 0, 0.004, factored=True))[:2], [1, 2 / 6])
