"""Policies that a user builds from phases."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal
from part_cases import ARMS, BANDIT, KEY

import lpa_jax as lpa
from lpa_jax import parts


class Waiting(parts.Phase):
    """Pulls arm 0 for `length` rounds. If it is impatient, it stops at the first refresh from round 20."""

    length: jax.Array
    impatient: bool

    def choose(self, key, t, offer):
        return 0

    def epoch(self, played):
        return 7

    def refresh(self, played):
        return self.replace(length=jnp.where(self.impatient & (played >= 20), played, self.length))


class Counting(parts.Phase):
    """Its estimate holds the rounds that it has reacted to and absorbed, and the last refresh."""

    reacted: jax.Array
    absorbed: jax.Array
    refreshed: jax.Array

    def choose(self, key, t, offer):
        return 1

    def react(self, pull):
        return self.replace(reacted=self.reacted + 1)

    def absorb(self, pulls):
        return self.replace(absorbed=self.absorbed + pulls.live.sum())

    def epoch(self, played):
        return 100

    def refresh(self, played):
        return self.replace(refreshed=played * jnp.ones(()))

    @property
    def estimate(self):
        return jnp.stack([self.reacted, self.absorbed, self.refreshed]) * jnp.ones((2, 1))


@parts.algorithm
def wait_then_count(wait, impatient=False):
    return parts.phased(lambda *_: Waiting(wait, impatient), lambda first: Counting(*jnp.zeros(3)))


def test_seeds_that_switch_at_different_rounds_each_end_at_the_horizon():
    def run(wait):
        policy = wait_then_count(wait)
        return lpa.simulate(KEY, policy, BANDIT, 1000, checkpoints=8, record=lambda state: state.estimate[0])

    waits = np.array([1.0, 125, 333, 999, 1000, 5000])
    traces = jax.jit(jax.vmap(run))(waits)
    rest = np.maximum(traces.step - waits[:, None], 0)
    assert_array_equal(traces.counts[:, 1], rest[:, -1])
    assert_array_equal(traces.estimate[:, 0], np.tile(rest[:, -1:], 3))
    assert_array_equal(traces.records[..., :2], np.stack([rest, rest], axis=-1))
    assert_array_equal(traces.records[:, :-1, 2], rest[:, :-1] // 100 * 100)


def test_a_phase_may_end_itself_in_a_simulation_and_live():
    policy = wait_then_count(500.0, impatient=True)
    assert lpa.simulate(KEY, policy, BANDIT, 100).counts[0] == 21
    live, asked = lpa.Live(KEY, policy, ARMS, 100), []
    for _ in range(30):
        asked.append(live.ask())
        live.tell(asked[-1], 0.0)
    assert asked.count(0) == 21


def test_a_users_numbers_are_data(compilations):
    lpa.simulate(KEY, wait_then_count(5.0), BANDIT, 100)
    assert compilations(lambda: lpa.simulate(KEY, wait_then_count(9.0), BANDIT, 200)) == []


class Plain(parts.Phase):
    """It starts from Python's numbers."""

    length: jax.Array
    total: jax.Array

    def choose(self, key, t, offer):
        return 0

    def absorb(self, pulls):
        return self.replace(total=self.total + jnp.sum(pulls.reward, where=pulls.live))

    def refresh(self, played):
        return self.replace(length=jnp.minimum(played, self.length))


def test_plain_numbers_in_a_phase_take_the_dtypes_of_the_run():
    policy = parts.phased(lambda *_: Plain(2, 0.0), lambda first: Plain(9, 0.0))
    state = policy.init(KEY, ARMS.astype("float32"), 9)
    for _ in range(3):
        state = policy.update(state, 0, 1.5)
    assert [(phase.total, phase.total.dtype) for phase in state.phases] == [(3, "float32"), (1.5, "float32")]
