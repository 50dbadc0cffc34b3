"""What a policy is told, learns or asks for, when its constants are left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import parts, policies
from lpa_jax.bandits.policy import recipe_in
from lpa_jax.bandits.telling import told

KEY, ARMS = jax.random.key(0), lpa.arms.entries(3, 4)
THETA = np.array([[30.0, 0, 0, 0], [0, -40, 0, 0], [0, 0, 0, 0]])
LEARNING = "linear_thompson", "lowrank_thompson"


def arguments_of(policy, bandit):
    return recipe_in(told(policy, bandit, bandit.arms)[0]).resolved()[0]


def test_a_bandit_tells_what_was_left_out_and_nothing_else():
    bandit = lpa.Bandit(ARMS, THETA, np.linspace(1, 5, 12))
    found = arguments_of(policies.g_estt(), bandit)
    names = "rank", "noise", "norm_bound", "singular_bound", "link_bound"
    assert_allclose([found[name] for name in names], [2, 5, 70, 30, 40])
    found = arguments_of(policies.g_estt(1, noise=2.0), bandit)
    assert_allclose([found[name] for name in names], [1, 2, 70, 40, 40])


def test_clicks_tell_their_family_unless_the_policy_takes_them_as_numbers():
    bandit = lpa.Bandit(ARMS, THETA / 20, family="bernoulli")
    assert arguments_of(policies.linear_thompson(), bandit)["family"] == "bernoulli"
    assert arguments_of(policies.linear_thompson(noise=0.4), bandit)["family"] == "gaussian"
    assert arguments_of(policies.oful(), bandit)["noise"] == pytest.approx(0.5)


def test_a_told_policy_plays_as_one_that_was_given_the_same():
    bandit = lpa.Bandit(ARMS, THETA, 10.0)
    left_out, given = (
        lpa.simulate(KEY, policy, bandit, 200, history=True).arm
        for policy in (policies.oful(), policies.oful(noise=10.0, norm_bound=70.0))
    )
    assert_array_equal(left_out, given)


def test_rage_keeps_its_confidence_when_the_noise_is_ten():
    bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.9, 1], [8, 9, 10]), noise=10.0)
    traces = lpa.sweep(lambda key: lpa.simulate(key, policies.rage(), bandit, 10**6, checkpoints=1), KEY, 60)
    assert traces.stopped.all() and np.mean(traces.recommended != 5) <= 0.05


def test_the_rank_is_read_from_a_concrete_theta_and_checked_against_a_traced_one():
    def run(theta):
        return lpa.simulate(KEY, policies.lpa_etc(exploration=600), lpa.Bandit(ARMS, theta), 700)

    inside_a_trial = jax.jit(lambda: run(THETA))()
    assert inside_a_trial.converged and np.linalg.matrix_rank(inside_a_trial.estimate, 1e-6) == 2
    traced = jax.jit(run)
    assert traced(np.maximum(THETA, 0)).converged
    too_low = traced(THETA)
    assert too_low.status == lpa.Status.RANK_TOO_LOW and np.isnan(too_low.regret).all()


def test_the_rank_does_not_depend_on_the_units_of_the_features():
    bandit = lpa.Bandit(lpa.arms.bilinear(np.diag([1e-4, 1e4, 1]), np.eye(4)), [[1e4], [1e-4], [1]] * THETA)
    assert arguments_of(policies.lpa_etc(), bandit)["rank"] == 2


class Doubled(lpa.Bandit):
    def means(self, state, arms):
        return 2 * arms.values(self.theta)


@pytest.mark.parametrize("name", sorted({*policies.__all__} - {*LEARNING, "uniform", "explore_then_commit"}))
def test_where_nothing_can_tell_it_a_policy_asks(name):
    policy = policies.low_oful(THETA, complement_ridge=9) if name == "low_oful" else getattr(policies, name)()
    with pytest.raises(ValueError, match="needs noise"):
        lpa.Live(KEY, policy, ARMS, 100)
    with pytest.raises(ValueError, match="needs noise"):
        lpa.simulate(KEY, policy, Doubled(ARMS, THETA), 100)


def test_only_a_constant_of_the_problem_can_be_told():
    with pytest.raises(ValueError, match="No environment can tell width"):
        parts.algorithm(lambda width=parts.TOLD: policies.uniform())


def test_a_policy_that_learns_finds_the_best_cell_of_a_table_of_positive_rewards():
    """The rewards less their level have rank two. Under a prior of rank one, some runs never try it."""
    bandit = Doubled(lpa.arms.entries(6, 7), np.outer(np.linspace(0.5, 1, 6), np.linspace(20, 45, 7)), 5.0)
    run = jax.jit(lambda key: lpa.simulate(key, policies.lowrank_thompson(), bandit, 600, checkpoints=1))
    assert [int(run(key).recommended) for key in jax.random.split(KEY, 20)] == [41] * 20


def test_a_policy_learns_from_arms_that_begin_as_zeros():
    def draw(key, t):
        return jax.random.normal(key, (8, 2, 2)) * (t >= 20)

    bandit = lpa.ContextualBandit(draw, np.eye(2), 0.1)
    assert lpa.simulate(KEY, policies.linear_thompson(learn=True), bandit, 200).regret[-1] < 20


@pytest.mark.parametrize("name", ["falb", "low_loc"])
def test_the_net_policies_ignore_the_unit_of_the_arms(name, rng):
    x, z, theta = rng.normal(size=(4, 2)), rng.normal(size=(5, 3)), np.outer([1, -0.5], [0.3, 1, 0.2])

    @jax.jit
    def regret(unit):
        bandit = lpa.Bandit(lpa.arms.bilinear(unit * x, jnp.asarray(z)), theta / unit, 0.1)
        return lpa.simulate(KEY, getattr(policies, name)(), bandit, 2000, checkpoints=1).regret[-1]

    assert_allclose([regret(1e-3), regret(1e3)], regret(1.0), rtol=1e-6)
    assert regret(1.0) < 2000 * ((x @ theta @ z.T).max() - (x @ theta @ z.T).mean())
