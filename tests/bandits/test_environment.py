"""Environments, and the built-in policies on them, against loops in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statements
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import parts, policies

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
T, K, NOISE = 300, 5, 0.3
THETA = np.asarray(lpa.arms.random_theta(KEY, 2, 3, 2))
ARMS = RNG.normal(size=(8, 2, 3))
MEANS = np.einsum("kab,ab->k", ARMS, THETA)
MASKS = (RNG.random((T, 8)) < 0.5) | np.eye(8, dtype=bool)[np.arange(T) % 8]
ROUNDS = RNG.normal(size=(T, K, 2, 3))
FIRST = lpa.Policy(lambda *_: 0, lambda key, state, available: jnp.argmax(available), lambda *_: 0)


def replayed(rounds, theta=THETA, noise=NOISE, **more):
    """A contextual bandit whose arms are known beforehand."""
    table = jax.tree_util.Partial(_row, jnp.asarray(rounds))
    return lpa.ContextualBandit(table, theta, noise, **more)


def _row(table, key, t):
    return table[t]


def pulled(rounds, trace):
    return rounds[np.arange(len(trace.arm)), trace.arm]


def test_each_arm_has_its_own_noise():
    noise = np.linspace(0, 3.5, 8)
    trace = lpa.simulate(KEY, policies.uniform(), lpa.Bandit(ARMS, THETA, noise), 20_000, history=True)
    errors = np.asarray(trace.reward - MEANS[trace.arm])
    assert_allclose([errors[trace.arm == k].std() for k in range(8)], noise, rtol=0.06, atol=1e-12)


@pytest.mark.parametrize(
    "policy",
    [
        FIRST,
        policies.oful(noise=1, norm_bound=1),
        policies.lpa_etc(2, exploration=100, noise=NOISE, reward_bound=1),
    ],
    ids=["protocol", "sequential", "blocks"],
)
def test_masks_are_kept_and_regret_is_against_the_best_available_arm(policy, recorded):
    masks = MASKS & (np.arange(8) != MEANS.argmax()) | (np.arange(8) == MEANS.argmin())
    bandit = lpa.Bandit(ARMS, THETA, NOISE, available=jax.tree_util.Partial(_row, jnp.asarray(masks)))
    trace = lpa.simulate(KEY, policy, bandit, T, history=True)
    assert masks[np.arange(T), trace.arm].all()
    lost = np.where(masks, MEANS, -np.inf).max(axis=1) - MEANS[trace.arm]
    assert_allclose(trace.regret, np.cumsum(lost)[np.asarray(trace.step) - 1], atol=1e-9)
    assert trace.simple_regret == pytest.approx(np.sort(MEANS)[-2] - MEANS[trace.recommended])
    assert policy is FIRST or trace.recommended == np.argsort(MEANS)[-2]
    recorded(trace.arm, trace.reward)


class Drifting(lpa.Environment):
    arms: jax.Array
    theta: jax.Array
    step_size: float

    def init(self, key):
        return self.theta

    def means(self, theta, arms):
        return arms.values(theta)

    def reward(self, key, theta, arm, mean):
        return mean

    def step(self, key, theta, arm, reward):
        return theta - self.step_size * self.arms[arm]  # an arm wears out with use


@pytest.mark.parametrize(
    "policy",
    [policies.uniform(), policies.lpa_estr(exploration=40, noise=1, norm_bound=1, singular_bound=1)],
    ids=["blocks", "both"],
)
def test_an_environment_with_a_state_is_stepped_in_every_round(policy):
    trace = lpa.simulate(KEY, policy, Drifting(ARMS, THETA, 0.01), T, history=True)
    thetas = THETA - 0.01 * (np.cumsum(ARMS[trace.arm], axis=0) - ARMS[trace.arm])
    means = np.einsum("kab,tab->tk", ARMS, thetas)
    assert_allclose(trace.reward, pulled(means, trace), atol=1e-12)
    assert trace.regret[-1] == pytest.approx(np.sum(means.max(axis=1) - trace.reward))
    assert trace.simple_regret == pytest.approx(means[-1].max() - means[-1, trace.recommended])


def optimistic_shortfall(rounds, trace, estimate, ridges, offset, start=0):
    """How far the worst choice fell short of LowOFUL's, solved afresh in every round."""
    rotated, outside = statements.rotated(rounds.reshape(-1, 2, 3), estimate, 1)
    rounds, prior, worst = rotated.reshape(*rounds.shape[:2], 6), np.where(outside == 2, *ridges[::-1]), 0
    rows, rewards = pulled(rounds, trace), np.asarray(trace.reward, float)
    for t in range(start, len(rows)):
        theta, root = statements.ridge(rows[:t], rewards[:t], prior)
        information = 2 * np.log(abs(np.diag(root))).sum() - np.log(prior).sum() + 2 * np.log(5)
        scores = rounds[t] @ theta + (NOISE * information**0.5 + offset) * statements.widths(rounds[t], root)
        worst = max(worst, statements.shortfall(scores, trace.arm[t]))
    return worst


@pytest.mark.parametrize(
    ("dtype", "raw"), [("float64", 0), ("float32", 30), pytest.param("float32", 200, marks=pytest.mark.full)]
)
def test_oful_and_low_oful_on_changing_arms_are_their_statements(dtype, raw):
    rows = np.array([[1, 0], [raw, 0.5]]) if raw else np.eye(2)  # the second row feature has an offset
    rounds = (rows @ ROUNDS * ([1, 100, 0.1] if raw else 1)).astype(dtype).astype(float)
    theta = np.linalg.inv(rows).T @ THETA / ([1, 100, 0.1] if raw else 1)
    bandit = replayed(rounds.astype(dtype), theta.astype(dtype))
    guess = THETA + ARMS[0]  # THETA's singular values are equal, so it has no top subspace
    for policy, ridges in (
        (policies.oful(noise=NOISE, norm_bound=1, ridge=4), (4, 4)),
        (policies.low_oful(guess, 1, noise=NOISE, norm_bound=1, ridge=4, complement_ridge=90), (4, 90)),
    ):
        trace = lpa.simulate(KEY, policy, bandit, T, history=True)
        assert trace.converged and trace.estimate.dtype == dtype
        assert optimistic_shortfall(rounds, trace, guess, ridges, 2) <= (1e-2 if raw else 1e-9)
        means = np.einsum("tkab,ab->tk", rounds, theta)
        assert trace.regret[-1] == pytest.approx(np.sum(means.max(1) - pulled(means, trace)), rel=1e-3)
        assert trace.recommended == np.einsum("kab,ab->k", rounds[-1], trace.estimate).argmax()


def test_changing_bilinear_arms_play_as_their_dense_form():
    def draw(key, t):
        return lpa.arms.random_bilinear(key, 3, 2, 2, 3)

    ours, dense = (
        lpa.simulate(KEY, policies.oful(), lpa.ContextualBandit(each, THETA, 0.0), T, history=True)
        for each in (draw, lambda key, t: draw(key, t).dense())
    )
    assert_array_equal(ours.arm[9:], dense.arm[9:])


def least_squares(samples):
    rows = samples.arms.take(samples.index)
    return jnp.linalg.lstsq(rows.reshape(len(rows), -1), samples.response)[0].reshape(rows.shape[1:])


def least_squares_in_numpy(samples):
    rows = np.asarray(samples.arms)[samples.index]
    return np.linalg.lstsq(rows.reshape(-1, 6), samples.response)[0].reshape(2, 3)


@pytest.mark.parametrize(
    ("estimator", "same"),
    [
        (least_squares, least_squares_in_numpy),
        (
            parts.lowpopart(2, noise=NOISE, reward_bound=3),
            lambda samples: lpa.lowpopart(samples, NOISE, pilot_error=3, rank=2).matrix,
        ),
        (parts.nuclear_norm(penalty=5.0), lambda samples: lpa.nuclear_least_squares(samples, 5.0).matrix),
    ],
    ids=["own", "lowpopart", "nuclear"],
)
def test_commitment_on_changing_arms_is_greedy_for_the_estimate(estimator, same):
    policy = policies.explore_then_commit("uniform", estimator, 100)
    trace = lpa.simulate(KEY, policy, replayed(ROUNDS), T, history=True)
    expected = same(lpa.Samples(pulled(ROUNDS, trace)[:100], None, trace.reward[:100]))
    assert_allclose(trace.estimate, expected, atol=1e-7)
    assert_array_equal(trace.arm[100:], np.einsum("tkab,ab->tk", ROUNDS[100:], expected).argmax(axis=1))
    assert np.bincount(trace.arm[:100]).min() > 10


def test_refinement_on_changing_arms_follows_each_rounds_design_and_then_low_oful():
    def longest(arms):
        lengths = jnp.sum(arms.dense() ** 2, axis=(1, 2))
        return lengths == lengths.max()

    policy = policies.explore_then_refine(
        longest, least_squares, 1, 50, noise=NOISE, norm_bound=1, complement_ridge=70
    )
    trace = lpa.simulate(KEY, policy, replayed(ROUNDS), T, history=True)
    assert_array_equal(trace.arm[:50], np.sum(ROUNDS[:50] ** 2, axis=(2, 3)).argmax(axis=1))
    first = least_squares_in_numpy(lpa.Samples(pulled(ROUNDS, trace)[:50], None, trace.reward[:50]))
    assert optimistic_shortfall(ROUNDS, trace, first, (1, 70), 1, start=50) <= 1e-9


@pytest.mark.full
@pytest.mark.parametrize("name", ["lpa_etc", "nuc_etc", "lpa_estr", "low_estr"])
def test_the_papers_policies_solve_a_design_in_every_round(name):
    bandit = lpa.ContextualBandit(lambda key, t: lpa.arms.frobenius_sphere(key, 20, 2, 3), THETA, 0.1)
    trace, floor = (
        lpa.simulate(KEY, policy, bandit, 10_000)
        for policy in (getattr(policies, name)(2, noise=0.1), policies.uniform())
    )
    assert trace.converged
    assert trace.regret[-1] - trace.regret[89] < 0.05 * (floor.regret[-1] - floor.regret[89])


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", pytest.param("poisson", marks=pytest.mark.full)])
def test_thompson_on_changing_arms_ends_near_the_exact_mode(family, recorded):
    rounds = np.random.default_rng(1).normal(size=(2000, K, 2, 3)) / 2
    policy = policies.linear_thompson(norm_bound=2, family=family)
    trace = lpa.simulate(KEY, policy, replayed(rounds, noise=1.0, family=family), 2000, history=True)
    rows, theta = pulled(rounds, trace).reshape(-1, 6), np.zeros(6)
    for _ in range(30):
        eta = rows @ theta
        mean = {"gaussian": eta, "bernoulli": 1 / (1 + np.exp(-eta)), "poisson": np.exp(eta)}[family]
        slope = {"gaussian": 1 + 0 * eta, "bernoulli": mean * (1 - mean), "poisson": mean}[family]
        precision = rows.T * slope @ rows + 1.5 * np.eye(6)
        theta += np.linalg.solve(precision, rows.T @ (trace.reward - mean) - 1.5 * theta)
    errors = (trace.estimate.ravel() - theta) / np.diag(np.linalg.inv(precision)) ** 0.5
    assert trace.converged and np.abs(errors).max() < (1e-6 if family == "gaussian" else 0.5)
    assert trace.regret[-1] < 2 * trace.regret[24]
    recorded(trace.arm, trace.estimate)


def test_a_policy_that_learns_its_scales_does_so_on_changing_arms(recorded):
    class Shifted(lpa.ContextualBandit):
        def __init__(self, *arguments):
            super().__init__(*arguments)

        def reward(self, key, state, arm, mean):
            return 5000 + super().reward(key, state, arm, mean)

    def draw(key, t):
        return jax.random.normal(key, (K, 2, 3))

    trace = lpa.simulate(KEY, policies.lowrank_thompson(2, learn=True), Shifted(draw, 40 * THETA, 10.0), 2000)
    assert trace.converged
    assert_allclose(trace.estimate, 40 * THETA, atol=1.5)
    recorded(trace.regret, trace.estimate)


def one_mask(mask):
    return lpa.Bandit(ARMS, THETA, available=lambda key, t: mask)


@pytest.mark.parametrize(
    ("message", "policy", "environment"),
    [
        ("cannot run on arms that change", policies.ro_ucb(), lambda: replayed(ROUNDS)),
        ("its select does not see them", FIRST, lambda: replayed(ROUNDS)),
        ('design="uniform"', policies.lpa_etc(), lambda: replayed(ROUNDS)),
        (
            "round robin",
            policies.estr(),
            lambda: lpa.ContextualBandit(lambda *_: lpa.arms.entries(2, 3), THETA),
        ),
        ("8 booleans", FIRST, lambda: one_mask(np.ones(7, bool))),
        ("each mask allows an arm", FIRST, lambda: one_mask(np.zeros(8, bool))),
        ("noise has shape", FIRST, lambda: lpa.Bandit(ARMS, THETA, np.ones(3))),
        ("theta has shape", FIRST, lambda: replayed(ROUNDS, THETA.T)),
        ("asked for the shape", FIRST, lambda: lpa.Bandit(ARMS, THETA, distribution=lambda *_: 0.5)),
        ("no field arms", FIRST, lpa.Environment),
    ],
)
def test_what_cannot_run_says_so(message, policy, environment):
    with pytest.raises(ValueError, match=message):
        lpa.simulate(KEY, policy, environment(), 20)


def test_low_rank_thompson_explores_little_where_the_arms_do_it(recorded):
    """Its draws then stay much nearer to the mean than the schedule alone would have them."""

    def spreads(state):
        belief = state.phases[0].belief
        return jnp.linalg.norm(belief._posterior.root) / jnp.linalg.norm(belief._isotropic.root)

    policy = policies.lowrank_thompson(2, noise=NOISE, norm_bound=1)
    trace = lpa.simulate(KEY, policy, replayed(ROUNDS), T, record=spreads)
    by_schedule = 0.75 * np.sqrt(0.6 * np.log(2))
    assert 0.09 * by_schedule < trace.records[-1] < 0.4 * by_schedule
    recorded(trace.records, trace.regret)
