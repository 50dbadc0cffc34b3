"""Each policy against its statement in NumPy: exactly on plain features, and on raw ones or else flagged."""

import functools

import cvxpy
import jax
import numpy as np
import oracles
import pytest
import statements
from calls import once
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import policies

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, Z = (np.c_[np.ones(n), 1.5 * RNG.normal(size=(n, d - 1))] for n, d in ((6, 3), (7, 4)))
THETA = np.asarray(lpa.arms.random_theta(KEY, 3, 4, 2, singular_values=[2.0, 1.2]))
T, NOISE, DELTA, S, LEAST = 600, 0.7, 0.1, 3.2, 1.2
TOLD = {"noise": NOISE, "delta": DELTA, "norm_bound": S}
SHRINK = 0.6
SHRUNK = {"multiplier": SHRINK}
REFINING = {**TOLD, "rank": 2, "singular_bound": LEAST, "reward_unit": 1}


def recoded(features, scales, shift):
    """Features in other units, and the matrix that takes them back."""
    change = np.diag(scales)
    change[0, 1:] = shift * scales[1:]
    return features @ change, np.linalg.inv(change)


@functools.cache
def instance(case):
    """The features, Θ*, the dtype, and the tolerance for a shortfall."""
    if case == "plain":
        return X, Z, THETA, "float64", 1e-7
    dtype, seed = case
    rng, wide = np.random.default_rng(seed), seed % 2
    x, rows = recoded(X, 10 ** rng.uniform(-3, 4, 3) if wide else np.array([1, 0.01, 30]), 0 if wide else 1e3)
    z, columns = recoded(Z, 10 ** rng.uniform(-1, 1, 4), 0)
    x, z, theta = (a.astype(dtype).astype(float) for a in (x, z, rows @ THETA @ columns.T))
    return x, z, theta, dtype, 1e-2 if dtype == "float32" else 1e-4


def play(policy, case):
    x, z, theta, dtype, _ = instance(case)
    bandit = lpa.Bandit(lpa.arms.bilinear(x.astype(dtype), z.astype(dtype)), theta.astype(dtype), NOISE)
    trace = lpa.simulate(KEY, policy, bandit, T, history=True)
    return (
        statements.Run(x, z, np.asarray(trace.arm), np.asarray(trace.reward, float)),
        bandit.arms,
        trace.converged,
    )


def design(arms, criterion):
    found = lpa.optimal_design(arms, criterion, 1e-3)
    return np.asarray(found.weights, float), float(found.value)


def refined(run, n0, estimate, excess):
    """The second stage with the published constants."""
    outside = (T - n0) / (4 * 2 * np.log(1 + T - n0))
    offset = SHRINK * (S + excess(outside))
    return statements.low_oful(run, estimate, 2, (1, outside), SHRINK * NOISE, DELTA, offset, n0)


def oful(case):
    run, _, converged = play(policies.oful(ridge=2.0, **SHRUNK, **TOLD), case)
    return statements.low_oful(run, THETA, 2, (2, 2), SHRINK * NOISE, DELTA, SHRINK * 2**0.5 * S), converged


def low_oful(case):
    run, _, converged = play(
        policies.low_oful(THETA, 2, complement_ridge=400, complement_bound=0.01, ridge=2, **SHRUNK, **TOLD),
        case,
    )
    return statements.low_oful(
        run, THETA, 2, (2, 400), SHRINK * NOISE, DELTA, SHRINK * (2**0.5 * S + 0.2)
    ), converged


def explored(case):
    """Raw features make every default n₀ the whole horizon."""
    return {} if case == "plain" else {"exploration": 300}


def lpa_estr(case):
    run, arms, converged = play(policies.lpa_estr(**REFINING, **SHRUNK, **explored(case)), case)
    weights, b = design(arms, "B")
    n0 = explored(case).get("exploration") or int(np.ceil(np.sqrt(4**0.5 * b * T) / LEAST))
    estimate = statements.lowpopart(run, slice(n0), weights, NOISE, 0 * THETA, S, DELTA, 2)
    return refined(run, n0, estimate, lambda _: b * NOISE**2 / (n0 * LEAST**2)), converged


def lpa_estr_printed(case):
    run, arms, converged = play(policies.lpa_estr(printed=True, exploration=300, **REFINING), case)
    (weights, b), ridge = design(arms, "B"), NOISE**2 * 4 * 2 / S**2
    outside = T / (2 * np.log(1 + 4 * T / ridge))
    offset = ridge**0.5 * S + outside**0.5 * b * NOISE**2 * S / (300 * LEAST**2)
    estimate = statements.warm_lowpopart(run, 300, weights, NOISE, S, DELTA, 2)
    return statements.low_oful(
        run, estimate, 2, (ridge, outside), NOISE, DELTA, offset, 300, False
    ), converged


def penalty(n, bound):
    return (NOISE + bound) / 2 * np.sqrt(n * np.log(3 + 4))


def low_estr(case):
    run, arms, converged = play(policies.low_estr(exploration=36, **SHRUNK, **REFINING), case)
    weights, c_min = design(arms, "E")
    c_max = np.linalg.eigvalsh(oracles.covariance(run.arms, weights))[-1]
    excess = 4 * 2 * c_max * NOISE**2 * S**2 / (c_min**2 * 36 * LEAST**2)
    return refined(run, 36, statements.nuclear(run, 36, penalty(36, S)), lambda _: excess), converged


def estr(case, bases="pivoted"):
    run, _, converged = play(policies.estr(exploration=36, bases=bases, **SHRUNK, **REFINING), case)
    pairs = run.arm[:12].reshape(3, 4)
    assert_array_equal(run.arm[:36], np.tile(pairs.ravel(), 3))
    x, z = run.x[pairs[:, 0] // 7], run.z[pairs[0] % 7]
    table = oracles.truncated(run.reward[:36].reshape(3, 3, 4).mean(axis=0), 2)
    estimate = np.linalg.inv(x) @ table @ np.linalg.inv(z).T
    return refined(run, 36, estimate, lambda outside: outside**0.5 * NOISE**2 * 4**3 * 2 / 36), converged


def lpa_etc(case):
    run, arms, converged = play(
        policies.lpa_etc(2, noise=NOISE, delta=DELTA, reward_bound=S, exploration=300), case
    )
    estimate = statements.warm_lowpopart(run, 300, design(arms, "B")[0], NOISE, S, DELTA, 2)
    return statements.committed(run, 300, estimate), converged


def nuc_etc(case):
    run, _, converged = play(policies.nuc_etc(2, reward_bound=S, exploration=300, **TOLD), case)
    return statements.committed(run, 300, statements.nuclear(run, 300, penalty(300, S))), converged


def ro_ucb(case, rank=2, until=0):
    run, _, converged = play(
        policies.ro_ucb(rank, ridge=2.0, refit_until=until, refit_every=50, reward_unit=1, **SHRUNK, **TOLD),
        case,
    )
    radius = 2 * NOISE * np.sqrt((3 + 4) * rank * np.log(T * np.sqrt(2 * rank) * S / DELTA)) + 2**0.5 * S
    return statements.ro_ucb(run, rank, 2.0, SHRINK * radius, until, 50), converged


def ro_ucb_refitting_each_round(case):
    return ro_ucb(case, 1, 70)


def estr_published(case):
    return estr(case, "published")


def linear_thompson(case, rank=None):
    """The error of the posterior after a log, in its own standard deviations."""
    x, z, theta, dtype, _ = instance(case)
    rng, bound = np.random.default_rng(1), np.linalg.norm(theta)
    arm = rng.integers(0, 42, 200)
    run = statements.Run(x, z, arm, (x @ theta @ z.T).ravel()[arm] + NOISE * rng.normal(size=200))
    told = {"noise": NOISE, "norm_bound": bound, "batch": 200}
    policy = (
        policies.linear_thompson(**told)
        if rank is None
        else policies.lowrank_thompson(rank, spread=0.6, **told)
    )
    start = policy.init(KEY, lpa.arms.bilinear(x.astype(dtype), z.astype(dtype)), T)
    belief = after_log(policy, start, arm, run.reward).phases[0].belief
    means, root = statements.thompson(
        run, NOISE, bound, rank, 1 if rank is None else 0.6 * (0.6 * np.log(1 + T / 200)) ** 0.5
    )
    arms, deviations = oracles.vectors(belief._tally.arms), np.linalg.norm(root, axis=1)
    errors = (
        arms @ belief._posterior.mean - means,
        np.linalg.norm(arms @ belief._posterior.root, axis=1) - deviations,
    )
    return np.max(np.abs(errors) / deviations), belief.status == lpa.Status.CONVERGED


def lowrank_thompson(case):
    return linear_thompson(case, 2)


@jax.jit
def after_log(policy, state, arms, rewards):
    return jax.lax.scan(lambda s, told: (policy.update(s, *told), None), state, (arms, rewards))[0]


ANY_UNITS = [oful, low_oful, lpa_estr, estr, lpa_etc, ro_ucb, linear_thompson, lowrank_thompson]
VARIANTS = [lpa_estr_printed, estr_published, ro_ucb_refitting_each_round]


@pytest.mark.parametrize("statement", [*ANY_UNITS, *VARIANTS, low_estr, nuc_etc])
def test_policy_follows_its_statement(statement):
    error, converged = statement("plain")
    assert converged
    assert error <= instance("plain")[-1]


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.full)])
@pytest.mark.parametrize("statement", ANY_UNITS)
def test_on_raw_features_a_policy_follows_its_statement_or_reports_failure(statement, dtype):
    outcomes = [statement((dtype, seed)) for seed in range(4)]
    assert all(error <= instance((dtype, 0))[-1] for error, converged in outcomes if converged), outcomes
    assert sum(bool(converged) for _, converged in outcomes) >= (4 if dtype == "float64" else 1)


@pytest.mark.full
@pytest.mark.parametrize(("dtype", "promised_gap"), [("float32", 2e-6**0.5), ("float64", 1e-5)])
def test_the_nuclear_policies_reach_the_optimum_on_raw_features_or_report_failure(dtype, promised_gap):
    """Both explore alike and solve the same problem, whose solution `nuc_etc` keeps as its estimate."""
    for case in ["plain", *((dtype, seed) for seed in range(4))]:
        x, z, theta, *_ = instance(case)
        bandit = lpa.Bandit(lpa.arms.bilinear(x.astype(dtype), z.astype(dtype)), theta.astype(dtype), NOISE)
        commit, refine = (
            lpa.simulate(KEY, factory(2, exploration=300, penalty=5.0, **TOLD), bandit, T, history=True)
            for factory in (policies.nuc_etc, policies.low_estr)
        )
        assert_array_equal(commit.reward[:300], refine.reward[:300])
        assert case != "plain" or (commit.converged and refine.converged)
        if commit.converged or refine.converged:
            rows = oracles.vectors(oracles.outer_products(x, z))[commit.arm[:300]]
            unknown = cvxpy.Variable((3, 4))
            residuals = rows @ cvxpy.vec(unknown, order="F") - np.asarray(commit.reward[:300], float)
            loss = cvxpy.sum_squares(residuals) / 2 + 5 * cvxpy.normNuc(unknown)
            best = cvxpy.Problem(cvxpy.Minimize(loss)).solve("CLARABEL")
            unknown.value = np.asarray(commit.estimate, float)
            assert 1 - best / loss.value <= promised_gap


def test_default_exploration_lengths_and_designs_are_the_published_ones():
    arms, horizon = lpa.arms.bilinear(X, Z), 10**7
    (b_weights, b), (e_weights, c_min) = design(arms, "B"), design(arms, "E")
    c_max = np.linalg.eigvalsh(oracles.covariance(arms, e_weights))[-1]
    expected = [
        (
            policies.lpa_etc(2, noise=NOISE, reward_bound=S),
            (NOISE**2 * 4 * b * horizon**2 / S**2) ** (1 / 3),
            b_weights,
        ),
        (policies.lpa_etc(2, noise=0.0, reward_bound=S), 10 * 4 * b, b_weights),
        (
            policies.nuc_etc(2, reward_bound=1, **TOLD),
            (NOISE**2 * 4 * horizon**2 / (c_min * S) ** 2) ** (1 / 3),
            e_weights,
        ),
        (policies.nuc_etc(2, noise=0.0, reward_bound=S, norm_bound=S), 10 * 4 / c_min, e_weights),
        (
            policies.low_estr(**REFINING),
            np.sqrt(2 * 4**1.5 * c_max * horizon) * S / (c_min * LEAST),
            e_weights,
        ),
        (
            policies.lpa_estr(2, singular_bound=LEAST, **TOLD),
            S / 2**0.5 * np.sqrt(2 * b * horizon) / LEAST,
            b_weights,
        ),
        (policies.lpa_estr(2, singular_bound=1e6, **TOLD), 12, b_weights),
    ]
    for policy, length, weights in expected:
        state = policy.init(KEY, arms, horizon).phases[0].plan
        assert state.length == np.ceil(length)
        assert_allclose(state.weights, weights, atol=1e-9)
    for bases in ("pivoted", "published"):
        state = policies.estr(bases=bases, **REFINING).init(KEY, arms, horizon).phases[0].plan
        table = np.asarray(state.weights).reshape(6, 7) > 0
        least = np.linalg.svd(X[table.any(1)])[1][-1] * np.linalg.svd(Z[table.any(0)])[1][-1]
        assert state.length == np.ceil(NOISE * 4**1.5 * np.sqrt(2 * horizon) * S**2 / (least * LEAST**3))


def test_thompson_draws_from_its_posterior_and_updates_on_its_schedule():
    policy, rng = (
        policies.linear_thompson(noise=3.0, norm_bound=S, batch=5, growth=0.5),
        np.random.default_rng(0),
    )
    state, updates = policy.init(KEY, lpa.arms.bilinear(X, Z), T), []
    arm, reward = rng.integers(0, 42, 33), rng.normal(size=33)
    for t in range(33):
        before, state = (
            state.estimate,
            after_log(policy, state, arm[t : t + 1], reward[t : t + 1]),
        )
        updates += [t + 1] * bool(np.any(before != state.estimate))
    assert updates == [5, 10, 15, 22, 33]
    keys = jax.random.split(KEY, 20_000)
    ours = once(jax.vmap(lambda key: policy.select(key, state, np.ones(42, bool))), keys)
    means, root = statements.thompson(statements.Run(X, Z, arm, reward), 3.0, S)
    theirs = np.argmax(means + rng.normal(size=(20_000, 12)) @ root.T, axis=1)
    assert np.abs(np.bincount(ours, minlength=42) - np.bincount(theirs, minlength=42)).sum() < 0.05 * 20_000


PRICES = np.eye(3), np.eye(4), 5000 + 20 * np.outer([0.3, 0.6, 1], [0.2, 0.5, 0.7, 1]), 5.0
RAW = (
    np.c_[np.ones(5), np.linspace(1000, 3000, 5)],
    np.eye(3),
    np.array([[10, 6, 3], [-3e-3, -1e-3, 1e-3]]),
    1.0,
)


@pytest.mark.full
@pytest.mark.parametrize("problem", [PRICES, RAW], ids=["offset rewards", "raw features"])
def test_thompson_in_float32_has_the_regret_of_a_float64_sampler(problem):
    x, z, theta, noise = problem
    bandit = lpa.Bandit(lpa.arms.bilinear(np.float32(x), np.float32(z)), np.float32(theta), noise)
    policy = policies.linear_thompson(noise=noise, norm_bound=np.linalg.norm(theta))
    ours = lpa.sweep(lambda key: lpa.simulate(key, policy, bandit, 5000), KEY, 40)
    theirs = [statements.thompson_regret(np.random.default_rng(seed), *problem, 5000) for seed in range(40)]
    assert ours.converged.all()
    assert 1 / 1.5 < ours.regret[:, -1].mean() / np.mean(theirs) < 1.5


def least_squares(samples):
    return samples.inverse_covariance().solve(samples.arms.combine(samples.tally()[1])) / len(samples.index)


def in_units(name, unit):
    """The policy for rewards in this unit, with the constants that have units of their own stated."""
    told = {"noise": NOISE * unit, "delta": DELTA, "norm_bound": S * unit}
    refining = {**told, "rank": 2, "singular_bound": LEAST * unit, "exploration": 300, "offset": 4 * unit}
    options = {
        "uniform": {},
        "explore_then_commit": {"estimator": least_squares, "exploration": 300},
        "explore_then_refine": {**told, "estimator": least_squares, "rank": 2, "exploration": 300},
        "oful": told,
        "low_oful": {
            **told,
            "estimate": THETA * unit,
            "rank": 2,
            "complement_ridge": 400,
            "complement_bound": unit / 9,
        },
        "lpa_etc": {"rank": 2, "noise": NOISE * unit, "reward_bound": S * unit, "exploration": 300},
        "nuc_etc": {**told, "rank": 2, "reward_bound": S * unit, "exploration": 300},
        "ro_ucb": {**told, "rank": 2, "radius": 9 * unit},
        "glm_ucb": told,
        "g_estt": refining,
        "g_ests": {name: value for name, value in refining.items() if name != "offset"},
        "low_loc": {**told, "rank": 2, "net_size": 100, "multiplier": 0.01},
        "falb": {**told, "multiplier": 0.2},
        "phased_elimination": {"noise": NOISE * unit, "reward_bound": 9 * unit},
        "rage": {"noise": NOISE * unit, "reward_bound": 9 * unit},
        "lowrank_greedy": {"rank": 2, "noise": NOISE * unit, "norm_bound": S * unit},
        "linear_thompson": {"noise": NOISE * unit, "norm_bound": S * unit},
        "lowrank_thompson": {"rank": 2, "noise": NOISE * unit, "norm_bound": S * unit},
    }
    return getattr(policies, name)(**options.get(name, refining))


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.full)])
@pytest.mark.parametrize("name", policies.__all__)
def test_play_is_the_same_in_any_unit_of_reward(name, dtype):
    arms, traces = lpa.arms.bilinear(X.astype(dtype), Z.astype(dtype)), []
    for unit in (1.0, 2.0**-40, 2.0**40):
        bandit = lpa.Bandit(arms, (THETA * unit).astype(dtype), NOISE * unit)
        traces.append(trace := lpa.simulate(KEY, in_units(name, unit), bandit, T, history=True))
        assert trace.converged
        assert_array_equal(trace.arm, traces[0].arm)
        assert_allclose(trace.regret / unit, traces[0].regret, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "option"),
    [("lpa_etc", "exploration"), ("linear_thompson", "noise"), ("oful", "delta"), ("ro_ucb", "refit_every")],
)
def test_a_bad_traced_number_gives_nan(name, option):
    def run(value):
        return lpa.simulate(
            KEY, getattr(policies, name)(**{option: value}), lpa.Bandit(lpa.arms.entries(3, 4), THETA), 40
        )

    traces = jax.jit(jax.vmap(run))(np.array([0.5 if option == "delta" else 20, -1, np.nan]))
    assert np.isnan(traces.regret).all(axis=1).tolist() == [False, True, True]
    assert traces.converged.tolist() == [True, False, False]


def test_lowrank_greedy_explores_and_then_plays_the_best_arm_of_each_low_rank_fit():
    policy = policies.lowrank_greedy(2, noise=NOISE, norm_bound=S, exploration=50, batch=100)
    trace = lpa.simulate(KEY, policy, lpa.Bandit(lpa.arms.bilinear(X, Z), THETA, NOISE), T, history=True)
    run = statements.Run(X, Z, np.asarray(trace.arm), np.asarray(trace.reward))
    arms, ridge = run.arms.reshape(42, 12), NOISE**2 * 12 / S**2
    assert trace.converged and len(set(run.arm[:50])) > 20

    def fitted(t):
        plain = statements.ridge(arms[run.arm[:t]], run.reward[:t], np.full(12, ridge))[0].reshape(3, 4)
        return statements.rank_fit(run, t, plain, 2, ridge)

    for t in range(50, T, 100):
        assert_array_equal(run.arm[t : t + 100], np.argmax(arms @ fitted(t).ravel()))
    assert_allclose(trace.estimate, fitted(T), atol=1e-7)


@pytest.mark.parametrize(("name", "more"), [("low_estr", {}), ("estr", {"bases": "pivoted"})])
def test_a_horizon_shorter_than_the_exploration_is_explored_to_its_end(name, more):
    run, arms, _ = play(getattr(policies, name)(exploration=10 * T, **more, **SHRUNK, **REFINING), "plain")
    explored = (
        np.tile(run.arm[:12], T // 12) if name == "estr" else np.flatnonzero(design(arms, "E")[0] > 1e-4)
    )
    assert len(run.arm) == T and np.isin(run.arm, explored).all() and len(set(run.arm[-100:])) >= 12


@pytest.mark.parametrize("name", policies.__all__)
def test_play_is_the_same_when_the_features_change_their_signs(name):
    """Each row feature is then nowhere positive, which shows a maximum that should be one of magnitudes."""
    x = np.float32(np.maximum(X, 0))
    plain, mirrored = (
        lpa.simulate(
            KEY,
            in_units(name, 1.0),
            lpa.Bandit(lpa.arms.bilinear(sign * x, sign * np.float32(Z)), np.float32(THETA), NOISE),
            T,
            history=True,
        )
        for sign in (1, -1)
    )
    assert plain.converged and mirrored.converged
    if name not in (
        "falb",
        "linear_thompson",
        "lowrank_thompson",
    ):  # These draw in the features' coordinates.
        assert_array_equal(mirrored.arm, plain.arm)


def test_estr_reports_an_exploration_too_short_to_pull_each_pair_of_its_bases():
    assert not play(policies.estr(exploration=11, bases="pivoted", **SHRUNK, **REFINING), "plain")[2]
