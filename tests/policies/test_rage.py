"""RAGE's guarantee."""

import jax
import numpy as np

import lpa_jax as lpa
from lpa_jax import policies

KEY = jax.random.key(0)


def test_rage_is_wrong_in_at_most_delta_of_a_thousand_runs():
    """The hard case for best-arm identification: the runner-up is nearly parallel to the best arm."""
    near = [np.cos(0.4), np.sin(0.4)]
    arms = np.float32([[near], [[0, 1]], [[1, 0]], [[1, 0]]])  # the last is a copy, which it need not beat
    bandit = lpa.Bandit(arms, np.float32([[1, 0]]))
    policy = policies.rage(delta=0.05, reward_bound=4.0)  # short first stages, where narrow widths would err
    traces = jax.jit(jax.vmap(lambda key: lpa.simulate(key, policy, bandit, 10**9, checkpoints=1)))(
        jax.random.split(KEY, 1000)
    )
    assert traces.stopped.all() and traces.converged.all()
    assert np.mean(traces.recommended != 2) <= 0.05
    # By a change of measure, telling the two best apart so reliably takes about this many rounds.
    least = np.log(1 / (2.4 * 0.05)) * (np.abs(np.subtract([1, 0], near)).sum() / (1 - near[0])) ** 2
    assert least < traces.stopping_time.mean() < 60 * least
