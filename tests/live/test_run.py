"""`Live`: asking, telling, saving and restoring."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from live_models import own_estimates
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import policies

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
ARMS = lpa.arms.bilinear(RNG.normal(size=(4, 2)), RNG.normal(size=(5, 3)))
DENSE = oracles.dense(ARMS)
MEANS = np.einsum("kab,ab->k", DENSE, np.outer([1, -1], [0.5, 0.2, 0.1]))
OFUL, SPECTRUM = policies.oful(noise=1, norm_bound=1), {"norm_bound": 1, "singular_bound": 1}


def play(live, start, stop):
    chosen = []
    for t in range(start, stop):
        batch = live.ask_batch(3, np.arange(20) % 4 != t % 4 if t > 3 else None, distinct=t % 2 == 1)
        assert t <= 3 or all(arm % 4 != t % 4 for arm in batch)
        assert t % 2 == 0 or len(set(batch)) == 3
        late = live.pending[:0:-1]  # out of order, and always one behind
        live.tell(late, MEANS[late] + np.sin(t) / 10)
        chosen += batch
    return chosen


@pytest.mark.parametrize(
    "policy",
    [
        policies.lpa_estr(exploration=30, noise=1, **SPECTRUM),
        policies.lowrank_thompson(noise=0.1, norm_bound=1),
        policies.estr(exploration=30, noise=1, **SPECTRUM),
    ],
)
def test_a_restored_run_goes_on_as_the_unbroken_one(policy, tmp_path, recorded):
    live = lpa.Live(KEY, policy, ARMS, 500)
    play(live, 0, 7)
    live.save(tmp_path / "run")
    restored = lpa.Live.restore(tmp_path / "run")
    assert (restored.rounds, restored.pending) == (20, live.pending)
    assert play(restored, 7, 40) == play(live, 7, 40)
    with pytest.raises(ValueError, match="another policy"):
        lpa.Live.restore(tmp_path / "run", policies.oful())
    recorded(live.samples().index)


def test_bad_input_changes_nothing():
    live, twin = (lpa.Live(KEY, OFUL, ARMS, 50) for _ in range(2))
    for arm, reward in (
        (0, np.nan),
        (20, 1.0),
        (-1, 1.0),
        (0.5, 1.0),
        ([1, 2], [1.0, np.inf]),
        ([1], [1, 2]),
        (0, "a"),
    ):
        with pytest.raises(ValueError, match=r"arm|reward"):
            live.tell(arm, reward)
    with pytest.raises(ValueError, match="too few"):
        live.ask(np.zeros(20, bool))
    assert play(live, 0, 9) == play(twin, 0, 9)


def test_a_log_that_ignores_the_design_still_finds_the_best_arm():
    index = np.r_[np.tile(np.arange(20), 50), np.full(3000, np.argsort(MEANS)[-4])]
    live = lpa.Live(KEY, policies.lpa_etc(noise=0.1, reward_bound=1, exploration=4000), ARMS, 10_000)
    live.warm_start(lpa.Samples(ARMS, index, MEANS[index]))
    assert live.ask() == MEANS.argmax()
    assert_allclose(live.samples().response, MEANS[index])


def test_a_users_policy_is_restored_and_damaged_or_newer_files_are_refused(tmp_path):
    policy = lpa.Policy(
        lambda key, arms, horizon: jnp.int32(0), lambda key, t, mask: t, lambda t, arm, y: t + 1
    )
    live, path = lpa.Live(KEY, policy, lpa.arms.entries(2, 3), 9), tmp_path / "run.npz"
    live.tell([0, 1], [0.5, 0.25])
    live.save(path)
    assert lpa.Live.restore(path, policy).ask() == 2
    with pytest.raises(ValueError, match="pass it as policy"):
        lpa.Live.restore(path)
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"format": 99})})
    with pytest.raises(ValueError, match="format version 99"):
        lpa.Live.restore(path, policy)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        lpa.Live.restore(path, policy)


def test_format_1_opens(tmp_path):
    live = lpa.Live.restore(shutil.copy(oracles.ROOT / "tests/fixtures/live-1.npz", tmp_path))
    assert (live.rounds, live.pending, live.ask()) == (6, [4], 4)
    assert live.samples().response.tolist() == [0, 1, 2, 3, 9, 5]


def test_format_3_opens(tmp_path):
    live = lpa.Live.restore(shutil.copy(oracles.ROOT / "tests/fixtures/live-3.npz", tmp_path))
    assert live.rounds == 3 and lpa.hardness(live.samples().arms, np.ones(4) / 4) == pytest.approx(4)


def test_format_2_opens(tmp_path):
    live = lpa.Live.restore(shutil.copy(oracles.ROOT / "tests/fixtures/live-2.npz", tmp_path))
    assert (live.rounds, live.pending, live.ask()) == (60, [5], 5)


FOR_A_LOG = {
    "lpa_etc": {"exploration": 300, "reward_bound": 1},
    "nuc_etc": {"exploration": 300, "reward_bound": 1, "norm_bound": 1},
    "estr": {"exploration": 300, **SPECTRUM},
    "linear_thompson": {"norm_bound": 1},
}


@pytest.mark.parametrize("name", FOR_A_LOG)
def test_a_long_log_is_used_whole_in_any_order(name):
    index, choices = np.repeat(np.arange(20), 100), []
    response = MEANS[index] + 0.05 * np.random.default_rng(0).normal(size=2000)
    policy = getattr(policies, name)(noise=0.05, **FOR_A_LOG[name])
    for order in (np.arange(2000), np.arange(2000)[::-1], np.random.default_rng(0).permutation(2000)):
        live = lpa.Live(KEY, policy, ARMS, 10_000)
        live.warm_start(lpa.Samples(ARMS, index[order], response[order]))
        choices += live.ask_batch(3)
    assert set(choices) == {MEANS.argmax()}
    assert live.converged


def test_a_log_of_one_arm_does_not_end_the_exploration():
    live = lpa.Live(KEY, policies.lpa_etc(noise=0.05, reward_bound=1, exploration=300), ARMS, 10_000)
    live.tell([0] * 500, [MEANS[0]] * 500)
    batch = live.ask_batch(300)
    assert len(set(batch)) >= 6
    live.tell(batch, MEANS[batch])
    assert live.ask() == MEANS.argmax()


def test_rewards_that_were_not_asked_for_do_not_bias_lowpopart():
    live = lpa.Live(
        KEY, policies.lpa_etc(noise=0.05, reward_bound=1, exploration=300, warm=False), ARMS, 10_000
    )
    batch = live.ask_batch(300)
    live.tell(batch, MEANS[batch])
    decoy = int(np.argsort(MEANS)[-3])
    live.tell([decoy] * 2000, [MEANS[decoy]] * 2000)
    assert live.ask() == MEANS.argmax()


def test_a_distinct_batch_of_one_is_an_ask():
    runs = []
    for distinct in (False, True):
        live = lpa.Live(KEY, policies.lpa_etc(noise=1, reward_bound=1, exploration=30), ARMS, 500)
        for t in range(31):
            (arm,) = live.ask_batch(1, distinct=distinct)
            live.tell(arm, MEANS[arm] + 3 * np.sin(t))
        runs.append(live._stepper._structure.unflatten(live._stepper._leaves)[1].estimate)
    early, weights = live.samples(), lpa.optimal_design(ARMS, tol=1e-3).weights
    explored = lpa.Samples(ARMS, early.index[:30], early.response[:30], weights)
    expected = lpa.warm_lowpopart(explored, noise=1, reward_bound=1, rank=1)
    assert_allclose(runs, [expected.matrix] * 2, atol=1e-9)


def test_a_batch_goes_round_the_bases_of_estr():
    live = lpa.Live(KEY, policies.estr(exploration=60, noise=1, **SPECTRUM), ARMS, 500)
    batch = live.ask_batch(4) + live.ask_batch(8)
    assert len(set(batch)) == 6
    assert batch[:6] == batch[6:]


def test_a_log_on_other_arms_is_refused():
    live = lpa.Live(KEY, policies.uniform(), ARMS, 50)
    with pytest.raises(ValueError, match="other arms"):
        live.warm_start(lpa.Samples(lpa.arms.bilinear(ARMS.x, ARMS.z[::-1]), [0], [1.0]))
    live.warm_start(lpa.Samples(DENSE, [0], [1.0]))
    assert live.rounds == 1


def test_a_solver_that_stops_short_is_reported():
    live = lpa.Live(KEY, policies.lpa_etc(noise=0.05, reward_bound=1, exploration=300, tol=1e-30), ARMS, 50)
    with pytest.warns(RuntimeWarning, match="stopped short"):
        live.ask()
    assert not live.converged and live.status is lpa.Status.UNRESOLVED


def test_estimates_are_those_of_fit_whatever_the_policy_holds_and_change_no_choice():
    rng = np.random.default_rng(0)
    index, rewards = rng.integers(20, size=30), rng.normal(size=30)
    flat, runs = DENSE.reshape(20, 6), []
    inverse = np.linalg.inv(flat[index].T @ flat[index] + 2 * np.eye(6))
    wanted = flat @ inverse @ flat[index].T @ rewards, 0.5 * np.sqrt(np.diag(flat @ inverse @ flat.T))
    for policy in (
        lpa.policies.oful(noise=0.5, norm_bound=1, ridge=2),
        *[lpa.policies.linear_thompson(noise=0.5, norm_bound=0.75**0.5)] * 2,
    ):
        runs.append(live := lpa.Live(jax.random.key(0), policy, ARMS, 100))
        live.tell(index, rewards)
        if len(runs) < 3:
            assert_allclose(own_estimates(live), wanted, rtol=1e-6)
            fitted = lpa.fit(live.samples())
            assert_allclose(live.estimates(), [fitted.predict(ARMS), fitted.standard_error(ARMS)])
    assert runs[1].ask_batch(20) == runs[2].ask_batch(20)


def test_added_rows_columns_and_arms_keep_the_log(tmp_path):
    live = lpa.Live(jax.random.key(0), OFUL, lpa.arms.entries(2, 2), 100)
    live.tell([3, 3, 0], [9.0, 9.0, 1.0])
    assert live.ask() == 3
    assert live.add_columns(1).tolist() == [0, 1, 3, 4]
    assert (live.pending, live.samples().index.tolist()) == ([4], [4, 4, 0])
    live.add_rows(1)
    assert live.add_arms(np.full((1, 3, 3), 2.0)) == range(9, 10)
    np.testing.assert_allclose(own_estimates(live)[0], [0.5, 0, 0, 0, 6, 0, 0, 0, 0, 13], atol=1e-9)
    with pytest.raises(ValueError, match="use add_arms"):
        live.add_rows(1)
    live.save(tmp_path / "run.npz")
    assert lpa.Live.restore(tmp_path / "run.npz").ask() == live.ask() == 9


def test_ties_are_broken_at_random_on_request(tmp_path):
    live = lpa.Live(jax.random.key(0), OFUL, lpa.arms.entries(2, 2), 100, random_ties=True)
    live.tell(0, -9.0)
    live.save(tmp_path / "run.npz")
    chosen = live.ask_batch(300, np.arange(4) != 2)
    assert set(chosen) == {1, 3} and 120 < chosen.count(1) < 180
    assert lpa.Live.restore(tmp_path / "run.npz").ask_batch(300, np.arange(4) != 2) == chosen


@pytest.mark.parametrize("name", ["linear_thompson", "lowrank_thompson"])
def test_with_no_constants_rewards_of_20_to_90_give_the_best_arm_and_honest_errors(name):
    truth, covered = np.outer([0.5, 0.7, 1], [40, 60, 80, 90]).ravel(), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        live = lpa.Live(jax.random.key(seed), getattr(policies, name)(), lpa.arms.entries(3, 4), 500)
        for _ in range(500):
            arm = live.ask()
            live.tell(arm, truth[arm] + 10 * rng.normal())
        means, errors = live.estimates()
        assert means.argmax() == 11 and abs(means[11] - 90) < 4 * errors[11] < 4
        covered.append(np.abs(means - truth) < 2 * errors)
    assert np.mean(covered) > 0.9
