"""The policies at sizes where a (d1·d2)² matrix cannot be had, and their agreement with the dense forms."""

import jax
import numpy as np
import pytest
from calls import once
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import parts, policies
from lpa_jax._files import read_archive, write_archive

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, Z = RNG.normal(size=(7, 4)) * [0.3, 1, 3, 1] + [0, 1, 0, 0], RNG.normal(size=(8, 5))
THETA = RNG.normal(size=(4, 2)) @ RNG.normal(size=(2, 5)) / 10 + RNG.normal(size=(4, 5)) / 300


def new_pairs(d1, d2):
    return lambda key, t: lpa.arms.random_bilinear(key, 8, 9, d1, d2)


def largest_array(jaxpr):
    own = (getattr(var.aval, "size", 0) for equation in jaxpr.eqns for var in equation.outvars)
    return max([0, *own, *map(largest_array, subjaxprs(jaxpr))])


BANDITS = {
    "bilinear": lambda key, theta, **more: lpa.Bandit(
        lpa.arms.random_bilinear(key, 200, 200, *theta.shape), theta, **more
    ),
    "entries": lambda key, theta, **more: lpa.Bandit(lpa.arms.entries(*theta.shape), theta, **more),
    "changing": lambda key, theta, **more: lpa.ContextualBandit(new_pairs(*theta.shape), theta, **more),
    "few": lambda key, theta, **more: lpa.Bandit(jax.random.normal(key, (20, *theta.shape)), theta, **more),
}


@pytest.mark.parametrize(
    ("policy", "arms", "family"),
    [
        (policies.lowrank_thompson(2, learn=True), "bilinear", "gaussian"),
        (policies.lowrank_thompson(2), "changing", "bernoulli"),
        (policies.lowrank_greedy(2), "entries", "poisson"),
        (policies.lpa_estr(2, complement="drop"), "bilinear", "gaussian"),
        (policies.explore_then_refine("uniform", rank=2, complement="drop"), "bilinear", "gaussian"),
        (policies.g_ests(2), "bilinear", "bernoulli"),
        (policies.oful(), "few", "gaussian"),
        (policies.lowrank_thompson(2), "few", "gaussian"),
    ],
)
def test_no_array_comes_near_the_square_of_the_entries(policy, arms, family):
    def run(key, theta):
        return lpa.simulate(key, policy, BANDITS[arms](key, theta, family=family), 1000).regret

    assert largest_array(jax.make_jaxpr(run)(KEY, np.ones((120, 130))).jaxpr) < (120 * 130) ** 2 / 20


def history(policy, bandit, horizon):
    trace = once(lambda: lpa.simulate(KEY, policy, bandit, horizon, history=True))
    assert trace.converged
    return trace


def literal_oful(rows, arm, reward, first, noise, offset):
    """The choices of OFUL from round `first` on, each given the pulls before it."""
    choices = []
    for t in range(first, len(arm)):
        gram = np.eye(rows.shape[1]) + rows[arm[:t]].T @ rows[arm[:t]]
        radius = noise * np.sqrt(np.linalg.slogdet(gram)[1] + 2 * np.log(1 / 0.2)) + offset
        solved = np.linalg.solve(gram, rows.T).T
        choices.append(
            np.argmax(solved @ (reward[:t] @ rows[arm[:t]]) + radius * np.sum(solved * rows, 1) ** 0.5)
        )
    return choices


def test_oful_in_the_span_of_a_few_arms_makes_the_literal_choices(rng):
    arms = rng.normal(size=(9, 4, 5)) * [[0.01], [1], [10], [1]]
    arms[8] = 0.3 * arms[0] - 0.5 * arms[1]
    trace = history(policies.oful(noise=1, offset=2), lpa.Bandit(arms, THETA / 10), 300)
    rows = arms.reshape(9, -1)
    assert trace.arm.tolist() == literal_oful(rows, trace.arm, trace.reward, 0, 1, 2)
    assert len(set(trace.arm[200:].tolist())) > 2
    pulled = rows[trace.arm]
    assert_allclose(
        trace.estimate.ravel(),
        np.linalg.solve(np.eye(20) + pulled.T @ pulled, trace.reward @ pulled),
        atol=1e-10,
    )


def test_without_the_complement_the_choices_are_those_of_oful_on_the_other_coordinates():
    guess = THETA + 0.01
    estimator = parts.from_tally(lambda tally, plan: guess)
    policy = policies.explore_then_refine("uniform", estimator, 2, 40, offset=1, complement="drop")
    arms = lpa.arms.bilinear(X, Z)
    trace = history(policy, lpa.Bandit(arms, THETA, 0.5), 400)

    u, _, vt = np.linalg.svd(guess)
    kept = np.logical_or.outer(np.arange(4) < 2, np.arange(5) < 2)
    rows = (u.T @ np.asarray(arms) @ vt.T)[:, kept]
    assert trace.arm[40:].tolist() == literal_oful(rows, trace.arm, trace.reward, 40, 0.5, 1)
    assert len(set(trace.arm[200:].tolist())) > 2
    pulled, rotated = rows[trace.arm], u.T @ trace.estimate @ vt.T
    assert_allclose(rotated[kept], np.linalg.solve(np.eye(14) + pulled.T @ pulled, trace.reward @ pulled))
    assert_allclose(rotated[~kept], 0, atol=1e-12)


def test_greedy_play_makes_the_same_choices_in_both_forms():
    bandit = lpa.ContextualBandit(new_pairs(4, 5), THETA, 0.02)
    # The same ridge spreads the squared norm over 20 coordinates in one form, and over 14 in the other.
    dense, factored = (
        history(policies.lowrank_greedy(2, norm_bound=size**0.5, exploration=300, factored=form), bandit, 500)
        for form, size in ((False, 20), (True, 14))
    )
    assert factored.arm.tolist() == dense.arm.tolist()
    assert_allclose(factored.estimate, dense.estimate, atol=2e-4)


def test_factored_thompson_sampling_in_float32_has_little_of_the_regret_of_uniform_play():
    """The second bandit has next to no noise, where what lies outside the tangent space is all the error."""
    with jax.enable_x64(False):
        arms, theta = lpa.arms.random_bilinear(KEY, 40, 50, 16, 18), lpa.arms.random_theta(KEY, 16, 18, 2)
        run = jax.jit(
            lambda key, noise: lpa.simulate(
                key, policies.lowrank_thompson(2), lpa.Bandit(arms, theta, noise), 5000
            )
        )
        means = np.asarray(arms.values(theta))
        for noise, share in (0.1, 0.15), (0.001, 0.04):
            traces = [run(key, noise) for key in jax.random.split(KEY, 3)]
            assert all(trace.converged for trace in traces)
            assert np.mean([trace.regret[-1] for trace in traces]) < share * 5000 * (
                means.max() - means.mean()
            )


def test_arms_too_large_for_the_complement_are_refused_before_any_round():
    bandit = lpa.Bandit(lpa.arms.entries(1000, 1000), np.ones((1000, 1000)))
    with pytest.raises(ValueError, match='GB; use lpa_estr or explore_then_refine with complement="drop"'):
        jax.eval_shape(
            lambda: policies.lpa_estr(1, noise=1, norm_bound=1, singular_bound=1).init(KEY, bandit.arms, 10)
        )
    with pytest.raises(ValueError, match="GB; use lowrank_thompson with factored=True"):
        jax.eval_shape(lambda: policies.linear_thompson().init(KEY, bandit.arms, 10))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"complement": "dropped"}, 'must be "keep" or "drop"'),
        ({"complement": "drop", "complement_ridge": 5}, "no block for complement_ridge"),
        ({"complement": "drop", "printed": True}, "printed constants"),
    ],
)
def test_what_a_dropped_complement_cannot_honour_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        policies.lpa_estr(**given)


def test_on_changing_arms_the_default_exploration_stays_clear_of_as_many_pulls_as_entries():
    """A large singular value makes the formula short. At d1·d2 pulls their covariance is nearly singular."""
    bandit = lpa.ContextualBandit(new_pairs(4, 5), 1000 * THETA)
    policy = policies.g_ests(2, reward_unit=1e-3)
    trace = once(
        lambda: lpa.simulate(KEY, policy, bandit, 50, checkpoints=1, record=lambda s: s.phases[0].length)
    )
    assert trace.records.tolist() == [40]


def test_a_live_run_from_before_the_factored_form_stays_dense(tmp_path):
    policy, path = policies.lowrank_thompson(1, noise=1, norm_bound=1), tmp_path / "run.npz"
    lpa.Live(KEY, policy, lpa.arms.entries(16, 17), 100).save(path)

    def is_factored():
        stepper = lpa.Live.restore(path, policy)._stepper
        return stepper._structure.unflatten(stepper._leaves)[1].phases[0].belief.factored

    assert is_factored()
    header, arrays = read_archive(path)
    del header["assumes_unit_size"], header["policy"]["arguments"]["factored"]
    write_archive(path, header | {"format": 3}, arrays)
    assert not is_factored()
