"""Phases that eliminate arms, and stop by themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import each, once
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.bandits.phase import NEVER

KEY = jax.random.key(0)


class Doubling(parts.Elimination):
    """Needs no design: arm k gets `stage·(k + 1)` pulls, and the worst survivor goes."""

    def allocate(self):
        return self.alive * self.stage * jnp.arange(1.0, len(self.alive) + 1)

    def beaten(self, means, whitened):
        return means == jnp.where(self.alive, means, jnp.inf).min()


DOUBLING = parts.phased(lambda key, arms, horizon: Doubling.start(arms))
ARMS, THETA = (
    np.random.default_rng(0).normal(size=(3, 2, 3)),
    np.outer([1, 2], [1, 0, -1]),
)  # they do not span
MEANS = np.einsum("kab,ab->k", ARMS, THETA)
LENGTH = 6 + 2 * (6 - (MEANS.argmin() + 1))


def _progress(state):
    return state.played, state.phases[0].stopping_time


def test_a_run_that_skips_its_rounds_after_stopping_is_the_run_that_plays_them():
    bandit = lpa.Bandit(ARMS, THETA, 9.0)  # with this much noise, some answers are wrong

    def run(history, keys=jax.random.split(KEY, 16)):  # noqa: B008
        more = {"checkpoints": 10, "history": history, "record": _progress}
        return jax.jit(jax.vmap(lambda key: lpa.simulate(key, DOUBLING, bandit, 4096, **more)))(keys)

    played, skipped = run(True), run(False)
    assert played.stopped.all() and 0 < np.mean(played.recommended == MEANS.argmax()) < 1
    assert_array_equal(played.arm[:, :6], np.tile([2, 1, 0, 2, 1, 2], (16, 1)))
    assert_allclose(skipped.regret, played.regret)
    for name in ("counts", "stopping_time", "recommended", "records", "simple_regret"):
        assert_array_equal(getattr(skipped, name), getattr(played, name))


@pytest.mark.parametrize(("horizon", "stopped"), [(LENGTH - 1, False), (LENGTH, True)])
def test_the_trace_says_whether_it_stopped(horizon, stopped):
    trace = lpa.simulate(KEY, DOUBLING, lpa.Bandit(ARMS, THETA, 0.0), horizon, checkpoints=1)
    assert (trace.stopped, trace.stopping_time, trace.recommended) == (stopped, horizon, MEANS.argmax())


def test_an_arm_that_a_mask_has_kept_from_being_measured_is_not_dropped():
    hidden = np.arange(3) != MEANS.argmax()
    bandit = lpa.Bandit(ARMS, THETA, 0.0, available=lambda key, t: hidden | (t >= 30))
    trace = lpa.simulate(KEY, DOUBLING, bandit, 200, history=True)
    assert MEANS.argmax() not in trace.arm[:30]
    assert trace.stopped and trace.stopping_time > 30 and trace.recommended == MEANS.argmax()


def test_a_live_run_has_its_answer_from_the_first_ask_after_it_stops():
    live = lpa.Live(KEY, DOUBLING, ARMS, 100)
    for _ in range(LENGTH):
        arm = live.ask()
        assert live.answer is None
        live.tell(arm, MEANS[arm])
    assert live.ask() == live.answer == MEANS.argmax()


def test_a_design_is_solved_again_only_after_an_arm_is_dropped():
    class EveryThirdStage(Doubling):
        def solve_design(self):
            return self.alive.sum(), self.stage

        def beaten(self, means, whitened):
            return super().beaten(means, whitened) & (self.stage % 3 == 0)

    policy = parts.phased(lambda key, arms, horizon: EveryThirdStage.start(arms))
    trace = lpa.simulate(KEY, policy, lpa.Bandit(ARMS, THETA, 0.0), 200, record=lambda s: s.phases[0].design)
    assert trace.stopped
    assert set(zip(*np.asarray(trace.records).tolist(), strict=True)) == {(3, 1), (2, 3)}


def test_a_stage_longer_than_any_run_is_shortened_in_proportion():
    phase = once(lambda: Doubling.start(ARMS).replace(stage=jnp.int32(NEVER))._allocated())
    assert_allclose(phase._shares, NEVER / 12 * np.arange(1, 4), atol=1)


def test_a_missing_arm_is_replaced_by_the_least_pulled_of_those_that_lasted_longest():
    def stand_in(last_stage, pulled):
        phase = Doubling.start(ARMS).absorb(parts.Pulls(pulled, np.zeros(3), np.ones(3, bool)))
        return phase.replace(_last_stage=last_stage).choose(
            KEY, jnp.int32(0), lpa.Offer(available=jnp.arange(3) < 2)
        )

    found = each(
        stand_in, np.array([[1, 1, 1], [1, 1, 1], [2, 1, 1]]), np.array([[0, 0, 1], [0, 1, 1], [0, 0, 0]])
    )
    assert found.tolist() == [1, 0, 0]
