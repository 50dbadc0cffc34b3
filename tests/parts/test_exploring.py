"""The first phase of the frames, when its pulls do not follow the design."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from calls import each, once

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.arms.pairs import BilinearArms
from lpa_jax.parts.exploring import begin_exploring
from lpa_jax.parts.kept import FromSamples

KEY, TABLE = jax.random.key(0), lpa.arms.entries(2, 3)


def begun(design="uniform", arms=TABLE, length=600):
    estimator = FromSamples(lpa.fit)
    return begin_exploring(
        KEY, arms, 10**4, design=design, tol=None, estimator=estimator, exploration=length, keeps_rounds=False
    )


def pulls_of(arms):
    return parts.Pulls(arms.astype("int32"), np.zeros(len(arms)), np.ones(len(arms), bool))


def test_a_log_worth_under_a_twentieth_of_the_design_is_followed_by_another_exploration():
    """Uniform draws have B = 18, so a log with n pulls of each cell in its worst row is worth 6n of them."""

    def length(arms):
        return begun()._leave_design(logged=True).absorb(pulls_of(arms)).refresh(jnp.int32(700)).length

    logs = [np.r_[np.tile([0, 1, 2], n), 3 + np.arange(700 - 3 * n) % 3] for n in (4, 6)]
    assert each(length, np.array(logs)).tolist() == [1300, 700]


def test_a_log_on_large_bilinear_arms_is_judged_by_its_rows_and_columns(monkeypatch, rng):
    monkeypatch.setattr(BilinearArms, "_prefers_product", True)
    x, z, log = rng.normal(size=(4, 2)), rng.normal(size=(5, 3)), rng.integers(20, size=90)
    found = once(lambda: begun(arms=lpa.arms.bilinear(x, z)).absorb(pulls_of(log))._equivalent_draws())
    dense, product = (
        oracles.outer_products(x, z),
        np.outer(np.bincount(log // 5), np.bincount(log % 5)),
    )
    planned, actual = (
        oracles.criterion(dense, weights, "B") for weights in (np.full(20, 1 / 20), product.ravel() / 90**2)
    )
    assert found == pytest.approx(90 * planned / actual)


def test_a_round_robin_replaces_a_missing_arm_by_the_least_pulled_of_its_own():
    def chosen():
        phase = begun(lambda arms: parts.RoundRobin(np.array([5, 1, 2, 3]))).absorb(
            pulls_of(np.array([1, 1, 2, 3, 3, 3]))
        )
        return phase.choose_block(KEY, jnp.arange(4), lpa.Offer(TABLE, jnp.arange(6) != 5))

    assert once(chosen).tolist() == [2, 1, 2, 3]


def test_every_pull_of_a_long_log_is_equally_likely_to_be_kept():
    """The draw depends on the count alone, so each count gives one trial of keeping the newest pull."""

    def keeps(seen):
        phase = begun(length=600)
        return phase.summary.replace(seen=seen).add(pulls_of(np.array([5])), phase.plan).pulled.max() == 5

    seen = np.arange(300, 3000, dtype="int32")
    assert each(keeps, seen).mean() == pytest.approx(np.minimum(600 / (seen + 1), 1).mean(), abs=0.025)
