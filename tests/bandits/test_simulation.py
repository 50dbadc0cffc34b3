"""`simulate`: its regret, its rewards and its edge cases."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import policies

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
# Well conditioned, so that exploration ends early, and of unequal lengths, so that no two arms tie.
PAIRS = lpa.arms.bilinear(*(np.eye(n, d) + 0.3 * RNG.normal(size=(n, d)) for n, d in ((6, 3), (7, 4))))
DENSE = oracles.dense(PAIRS)
THETA = np.asarray(lpa.arms.random_theta(KEY, 3, 4, 2))
MEANS = np.einsum("kab,ab->k", DENSE, THETA)
GAPS = MEANS.max() - MEANS
T = 600  # With this horizon and these shapes, the programs of policies/test_statements.py serve here too.
RANKED = [
    "lpa_etc",
    "nuc_etc",
    "lpa_estr",
    "low_estr",
    "estr",
    "ro_ucb",
    "lowrank_thompson",
    "g_estt",
    "g_ests",
]
ALL = [*RANKED, "oful", "linear_thompson"]


def make(name, noise, **options):
    return getattr(policies, name)(**({"rank": 2} if name in RANKED else {}), noise=noise, **options)


def test_rewards_and_regret_are_those_of_the_arms_pulled(recorded):
    bandit, errors = lpa.Bandit(PAIRS, THETA, 0.5), []
    policy = policies.lpa_estr(2, noise=1.0, norm_bound=1.0, singular_bound=1.0)
    for seed in range(5):
        trace = lpa.simulate(jax.random.key(seed), policy, bandit, T, history=True)
        assert_allclose(trace.regret, np.cumsum(GAPS[trace.arm])[np.asarray(trace.step) - 1])
        errors.append(trace.reward - MEANS[trace.arm])
    assert np.std(errors) == pytest.approx(0.5, rel=0.05)
    recorded(trace.arm, trace.reward)


@pytest.mark.full
def test_float32_regret_keeps_its_digits_over_fifty_million_rounds():
    bandit = lpa.Bandit(lpa.arms.entries(1, 2, "float32"), np.float32([[0, 0.1]]))
    trace = lpa.simulate(KEY, policies.uniform(), bandit, 50_000_000)
    assert float(trace.regret[-1]) == pytest.approx(int(trace.counts[0]) * float(np.float32(0.1)), rel=3e-7)


def test_rewards_that_float32_cannot_tell_apart_are_flagged():
    theta = np.float32(1e6 + THETA)
    assert not lpa.simulate(
        KEY, policies.uniform(), lpa.Bandit(lpa.arms.entries(3, 4, "float32"), theta), 9
    ).converged


@pytest.mark.parametrize("noise", [0.01, 3.0])
def test_lpa_etc_commits_to_warm_lowpopart_in_blocks_and_round_by_round(noise):
    policy = policies.lpa_etc(2, noise=noise, reward_bound=4, exploration=501)
    weights = lpa.optimal_design(PAIRS, tol=1e-3).weights
    trace = lpa.simulate(KEY, policy, lpa.Bandit(PAIRS, THETA, noise), 2500, history=True)
    state = policy.init(KEY, PAIRS, 2500)
    state = jax.lax.scan(
        lambda s, x: (policy.update(s, *x), None), state, (trace.arm[:501], trace.reward[:501])
    )[0]
    assert set(trace.arm[501:].tolist()) == {int(policy.select(KEY, state, np.ones(42, bool)))}
    samples = lpa.Samples(PAIRS, trace.arm[:501], trace.reward[:501], weights)
    expected = lpa.warm_lowpopart(samples, noise, 4, rank=2).matrix
    assert_allclose(state.estimate, expected, atol=1e-9)
    assert_allclose(trace.estimate, expected, atol=1e-9)


@pytest.mark.full
@pytest.mark.parametrize("name", ALL)
def test_every_policy_learns_rank_two_with_and_without_noise(name):
    arms, theta = (
        lpa.arms.bilinear(PAIRS.x.astype("float32"), PAIRS.z.astype("float32")),
        THETA.astype("float32"),
    )

    # Told the true ratio of its two bounds, LowESTR's published rule would explore to the end.
    bounds = {"norm_bound": 1.0, "singular_bound": 1.0} if name == "low_estr" else {}

    def run(noise):
        return lpa.simulate(KEY, make(name, noise, **bounds), lpa.Bandit(arms, theta, noise), 20_000)

    traces = jax.jit(jax.vmap(run))(jnp.array([0.0, 0.3], "float32"))
    assert traces.regret.dtype == "float32"
    assert traces.counts.sum(axis=1).tolist() == [20_000] * 2 == traces.step[:, -1].tolist()
    assert_allclose(traces.regret[:, -1], traces.counts @ GAPS, rtol=1e-4)
    assert np.all(traces.regret[:, -1] - traces.regret[:, 89] < 0.25 * 2000 * GAPS.mean())
    alone = lpa.simulate(
        KEY, make(name, 1.0), lpa.Bandit(lpa.arms.bilinear(PAIRS.x[:1], PAIRS.z[:1]), THETA), 3
    )
    assert (alone.counts.tolist(), alone.regret.tolist()) == ([3], [0, 0, 0])


def test_a_horizon_shorter_than_the_checkpoints_is_played_to_its_end():
    trace = lpa.simulate(KEY, make("lpa_etc", 1.0), lpa.Bandit(DENSE, THETA), 3)
    assert trace.counts.sum() == 3
    assert trace.regret[-1] == pytest.approx(trace.counts @ GAPS)


def test_uniform_play_loses_the_mean_gap():
    trace = lpa.simulate(KEY, policies.uniform(), lpa.Bandit(DENSE, THETA), 50_000)
    assert trace.regret[-1] == pytest.approx(50_000 * GAPS.mean(), rel=0.02)


def test_tied_arms_give_the_lowest_index():
    trace = lpa.simulate(KEY, policies.oful(), lpa.Bandit(np.concatenate([DENSE, DENSE]), THETA), 1000)
    assert (trace.counts[:42].sum(), trace.counts[42:].sum()) == (1000, 0)


@pytest.mark.full
def test_float32_widths_stay_accurate_for_a_million_rounds():
    arms, policy = (
        lpa.arms.random_bilinear(KEY, 8, 8, 3, 4, "float32"),
        policies.oful(noise=0.1, norm_bound=1),
    )
    means, everything = arms.values(THETA.astype("float32")), jnp.ones(64, bool)

    def play(state, noise):
        arm = policy.select(KEY, state, everything)
        return policy.update(state, arm, means[arm] + noise), arm

    noise = 0.1 * jax.random.normal(KEY, (1_000_000,), "float32")
    state, pulled = jax.lax.scan(play, policy.init(KEY, arms, 10**6), noise)
    a = oracles.vectors(arms).astype(float)
    v = np.eye(12) + oracles.covariance(np.asarray(arms, float), np.bincount(pulled, minlength=64))
    fresh = np.sqrt(np.einsum("kp,pk->k", a, np.linalg.solve(v, a.T)))
    assert_allclose(state.phases[0].ridge.predict()[1], fresh, rtol=1e-3)


def test_thompson_told_too_low_a_rank_is_still_sublinear():
    def trial(key):
        a, b, c = jax.random.split(key, 3)
        bandit = lpa.Bandit(lpa.arms.frobenius_sphere(a, 60, 3, 4), lpa.arms.random_theta(b, 3, 4, 3), 0.5)
        return lpa.simulate(c, policies.lowrank_thompson(1, noise=0.5), bandit, 40_000, checkpoints=4).regret

    regret = lpa.sweep(trial, KEY, 16).mean(axis=0)
    assert regret[3] < 2 * regret[0]


def test_a_users_policy_runs_and_a_bad_arm_is_never_a_number():
    cycle = lpa.Policy(
        lambda key, arms, horizon: jnp.int32(0), lambda key, t, mask: t, lambda t, arm, y: t + 1
    )
    bandit = lpa.Bandit(DENSE, THETA)
    assert_allclose(lpa.simulate(KEY, cycle, bandit, 42).regret, np.cumsum(GAPS))
    assert np.isnan(jax.jit(lambda key: lpa.simulate(key, cycle, bandit, 43))(KEY).regret[-1])
    with pytest.raises(ValueError, match="outside 0 to 41"):
        lpa.simulate(KEY, cycle, bandit, 43)
