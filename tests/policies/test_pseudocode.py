"""The policies of `pseudocode`, choice for choice, with the same rewards. Arms are uncentred, and 3×4."""

import functools

import cvxpy
import jax
import numpy as np
import oracles
import pseudocode
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import policies

KEY, RNG, T = jax.random.key(0), np.random.default_rng(0), 500
X, Z = (0.3 + 0.5 * RNG.normal(size=shape) for shape in ((6, 3), (7, 4)))
ARMS, ROUNDS = oracles.outer_products(X, Z), 0.1 + 0.3 * RNG.normal(size=(T, 5, 3, 4))
THETA = np.asarray(lpa.arms.random_theta(KEY, 3, 4, 2, singular_values=[1.5, 1.0]))
NOISE, DELTA, RIDGE, S, BOUND, N0 = 0.7, 0.1, 1.7, 2.5, 1.6, 120


def _round(table, key, t):
    return table[t]


def played(policy, family="gaussian", changing=False, dense=False, **more):
    """The package's trace, and a game that gives the same rewards for as long as the choices agree."""
    told = {"family": family, "noise": NOISE if family == "gaussian" else 1.0}
    if changing:
        bandit = lpa.ContextualBandit(jax.tree_util.Partial(_round, jax.numpy.asarray(ROUNDS)), THETA, **told)
    else:
        bandit = lpa.Bandit(ARMS if dense else lpa.arms.bilinear(X, Z), THETA, **told)
    trace = lpa.simulate(KEY, policy, bandit, T, history=True, **more)
    rewards = np.asarray(trace.reward)
    assert trace.converged
    return trace, pseudocode.Game(lambda t: ROUNDS[t] if changing else ARMS, lambda t, arm: rewards[t], T)


def cases(*quick):
    return [
        pytest.param(family, changing, marks=[pytest.mark.full] * ((family, changing) not in quick))
        for family in ("gaussian", "bernoulli", "poisson")
        for changing in (False, True)
    ]


def generalised(family):
    """The arguments of a policy, its link, and the arguments of the pseudocode."""
    shared = {"delta": DELTA, "multiplier": 0.05}
    schedule = {} if family == "gaussian" else {"batch": 3, "growth": 0.1}
    told = {"family": family, "ridge": RIDGE, "norm_bound": S, "link_bound": BOUND}
    told |= {"noise": NOISE} if family == "gaussian" else {}
    return told | shared | schedule, pseudocode.link_of(family, BOUND, NOISE), shared | schedule


def first_stage(game, trace, link, changing):
    covariance = None if changing else np.einsum("ka,kb->ab", *[ARMS.reshape(42, 12)] * 2) / 42
    return pseudocode.stein_stage(game, link, 2, DELTA, np.asarray(trace.arm[:N0]), covariance)


@pytest.mark.parametrize(("family", "changing"), cases(("poisson", False)))
def test_glm_ucb_chooses_as_its_pseudocode(family, changing):
    (told, link, shared), every_round = generalised(family), {"batch": 1, "growth": 0.0}
    trace, game = played(policies.glm_ucb(**told | every_round), family, changing)
    pseudocode.glm_ucb(game, link, np.full(12, RIDGE), RIDGE**0.5 * S, **shared | every_round)
    assert_array_equal(trace.arm, game.chosen)


@pytest.mark.parametrize(("family", "changing"), cases(("gaussian", False)))
def test_g_estt_chooses_as_its_pseudocode(family, changing):
    told, link, shared = generalised(family)
    by_default = {} if changing else {"singular_bound": 4.0, "reward_unit": 1}
    stated = {"offset": 3.0} if changing else {}  # the default rests on a sample of the arms
    trace, game = played(policies.g_estt(2, exploration=N0, **told | by_default | stated), family, changing)

    outside = link.c * T / (10 * np.log(1 + link.c * T / (10 * RIDGE)))
    variance = np.diag(np.linalg.inv(np.einsum("ka,kb->ab", *[ARMS.reshape(42, 12)] * 2) / 42)).max()
    offset = RIDGE**0.5 * S + outside**0.5 * variance * 7 * 2 * np.log(7 / DELTA) / (N0 * 4.0**2)
    stage = first_stage(game, trace, link, changing)
    pseudocode.g_estt(game, link, stage, outside, stated.get("offset", offset), ridge=RIDGE, **shared)
    assert_array_equal(trace.arm, game.chosen)


@pytest.mark.parametrize(("family", "changing"), cases(("bernoulli", True), ("poisson", False)))
def test_g_ests_chooses_as_its_pseudocode(family, changing):
    told, link, shared = generalised(family)
    trace, game = played(policies.g_ests(2, exploration=N0, **told), family, changing, dense=True)
    stage = first_stage(game, trace, link, changing)
    estimate = pseudocode.g_ests(game, link, stage, RIDGE**0.5 * S, ridge=RIDGE, **shared)
    assert_array_equal(trace.arm, game.chosen)
    # For Gaussian rewards, the package's estimate has seen one more round.
    assert_allclose(trace.estimate.ravel(), estimate, atol=0.05 if family == "gaussian" else 1e-6)


def test_the_default_exploration_of_g_estt_is_its_formula():
    variance = np.diag(np.linalg.inv(np.einsum("ka,kb->ab", *[ARMS.reshape(42, 12)] * 2) / 42)).max()
    policy = policies.g_estt(2, noise=NOISE, delta=DELTA, norm_bound=S, singular_bound=0.8)
    published = np.sqrt(variance * 7 * 2 * 10**6 * np.log(7 / DELTA)) / 0.8
    assert policy.init(KEY, lpa.arms.bilinear(X, Z), 10**6).phases[0].length == np.ceil(
        S / 2**0.5 * published
    )


TOLD = {"noise": NOISE, "delta": DELTA, "ridge": RIDGE, "norm_bound": S}


def _net(state):
    return state.phases[0].net.T * state.phases[0].scale


@pytest.mark.parametrize("changing", [False, pytest.param(True, marks=pytest.mark.full)])
def test_low_loc_chooses_as_its_pseudocode(changing):
    policy = policies.low_loc(2, net_size=300, multiplier=0.01, **TOLD)
    trace, game = played(policy, changing=changing, checkpoints=1, record=_net)
    net = np.asarray(trace.records[0])
    assert set(np.linalg.matrix_rank(net.reshape(300, 3, 4))) == {2}
    assert 0.9 * S < np.linalg.norm(net, axis=1).max() <= S
    known_arms = ROUNDS[:39] if changing else ARMS  # It sizes changing arms by the first rounds.
    pseudocode.low_loc(
        game, net, S * np.linalg.norm(known_arms, axis=(-2, -1)).max(), multiplier=0.01, **TOLD
    )
    assert_array_equal(trace.arm, game.chosen)


@pytest.mark.parametrize("multiplier", [0.1, 0.2])
def test_falb_chooses_as_its_pseudocode(multiplier):
    trace, game = played(policies.falb(net_size=5, multiplier=multiplier, **TOLD))
    survivors = pseudocode.falb(game, X, Z, 5, multiplier=multiplier, **TOLD)
    assert len(survivors) < 25
    assert_array_equal(trace.arm, game.chosen)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (
            policies.low_loc(net_size=10**13, **TOLD),
            "net of 10,000,000,000,000 matrices of shape 3×4 needs about .* GB",
        ),
        (policies.falb(net_size=10**13, **TOLD), "net of 10,000,000,000,000 features .* from 6 and 7"),
    ],
)
def test_a_net_that_is_too_large_is_refused_with_its_size(policy, message):
    with pytest.raises(ValueError, match=message):
        policy.init(KEY, lpa.arms.bilinear(X, Z), T)


# Few arms in general position, so that every design is unique. The survivors soon do not span.
FEW, SMALL_THETA = 0.3 + RNG.normal(size=(9, 2, 3)), 0.2 * RNG.normal(size=(2, 3))
FEW_MEANS = np.einsum("kab,ab->k", FEW, SMALL_THETA)
ELIMINATING = {"noise": 0.3, "delta": DELTA, "reward_bound": 1.3}


def xy_design(arms, differences):
    weights = cvxpy.Variable(len(arms), nonneg=True)
    largest = cvxpy.Variable()
    # yᵀQ⁻¹y is the least Σ c²/weights over all c with Σ c·a = y.
    shares, constraints = cvxpy.Variable((len(differences), len(arms))), [cvxpy.sum(weights) == 1]
    constraints.append(shares @ arms == differences)
    for row in shares:
        constraints.append(
            sum(cvxpy.quad_over_lin(c, w) for c, w in zip(row, weights, strict=True)) <= largest
        )
    cvxpy.Problem(cvxpy.Minimize(largest), constraints).solve(cvxpy.CLARABEL)
    return weights.value, largest.value


@pytest.mark.parametrize(
    ("name", "statement"),
    [
        ("phased_elimination", functools.partial(pseudocode.phased_elimination, tol=1e-8)),
        ("rage", functools.partial(pseudocode.rage, xy_design=xy_design)),
    ],
)
def test_elimination_chooses_and_stops_as_its_pseudocode(name, statement):
    policy, horizon = getattr(policies, name)(tol=1e-8, **ELIMINATING), 6000
    trace = lpa.simulate(KEY, policy, lpa.Bandit(FEW, SMALL_THETA, 0.3), horizon, history=True)
    rewards = np.asarray(trace.reward)
    game = pseudocode.Game(lambda t: FEW, lambda t, arm: rewards[t], horizon)
    answer = statement(game, **ELIMINATING)
    assert game.t > 100
    assert (trace.stopped, trace.stopping_time, trace.recommended) == (True, game.t, answer)
    assert_array_equal(trace.arm, game.chosen + [answer] * (horizon - game.t))
