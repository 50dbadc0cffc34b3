"""The two frames, with a user's design, estimator and rule."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import statements
from calls import once
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax._content import Content
from lpa_jax.policies import explore_then_commit, explore_then_refine

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, Z = RNG.normal(size=(3, 2)), RNG.normal(size=(4, 3))
ARMS, THETA = lpa.arms.bilinear(X, Z), np.asarray(lpa.arms.random_theta(KEY, 2, 3, 2))
BANDIT, T = lpa.Bandit(ARMS, THETA, 0.5), 128


def tell_tale(samples):
    """It has not heard of `size`. Its matrix holds the number of the samples and their sum."""
    return jnp.zeros((2, 3)).at[0, :2].set(jnp.array([len(samples.response), samples.response.sum()]))


def sized(samples, size):
    return jnp.zeros((2, 3)).at[0, :2].set(jnp.array([size, samples.tally()[1].sum()]))


def rising(arms):
    return np.arange(len(arms))


def measures(plan):
    return plan.c_min, plan.c_max, plan.hardness


def run(estimator, exploration):
    return lpa.simulate(KEY, explore_then_commit("uniform", estimator, exploration), BANDIT, T, history=True)


def assert_saw(trace, n):
    assert_allclose(trace.estimate[0, :2], [n, np.asarray(trace.reward)[:n].sum()])


@pytest.mark.parametrize(("exploration", "n"), [(50, 50), (49.2, 50), (1000, T)])
def test_a_plain_length_gives_exactly_those_samples(exploration, n):
    assert_saw(run(tell_tale, exploration), n)


def test_a_policy_that_is_an_argument_of_jit_keeps_its_exact_length():
    policy = explore_then_commit("uniform", tell_tale, 50)
    assert_saw(jax.jit(lambda policy: lpa.simulate(KEY, policy, BANDIT, T, history=True))(policy), 50)


def by_tally(samples):
    counts, sums = samples.tally()
    return jnp.zeros((2, 3)).at[0, :2].set(jnp.array([counts.sum(), sums.sum()]))


@pytest.mark.parametrize("estimator", [by_tally, sized])
def test_a_traced_length_gives_all_of_its_samples_and_no_padding(estimator):
    traces = once(jax.vmap(lambda n: run(estimator, n)), np.array([50, 100, 1000, 3]))
    for lane, n in enumerate([50, 100, T, 3]):
        trace = jax.tree.map(lambda x, lane=lane: x[lane], traces)
        assert_saw(trace, n)
        assert len(set(trace.arm[n:].tolist())) <= 1 < len(set(trace.arm[max(0, n - 4) :].tolist()))


READERS = {
    "an array": tell_tale,
    "a copy": lambda samples: tell_tale(samples.replace(weights=None)),
    "the leaves": lambda samples: jax.jit(tell_tale)(samples),
}


@pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
def test_an_estimator_that_reads_the_arrays_is_refused_a_traced_length(reader):
    with pytest.raises(ValueError, match=r"exploration as a plain number, or .* a parameter size"):
        jax.eval_shape(lambda n: run(reader, n), 50)
    with pytest.raises(ValueError, match="exploration as a plain number"):
        jax.eval_shape(lambda: run(reader, lambda plan: 50 * plan.weights.sum()))


def test_an_estimator_that_reads_the_arrays_gets_the_default_length_of_the_best_arms():
    """Those have B = d1·d2·max(d1, d2), so n₀ = (18·128²)^(1/3)."""
    trace = run(tell_tale, None)
    assert_saw(trace, 67)
    assert len(set(trace.arm[67:].tolist())) == 1


def test_a_rule_of_the_horizon_gives_a_plain_length_with_and_without_jit():
    def rule(plan):
        return plan.horizon / 3

    assert_saw(run(tell_tale, rule), 43)
    assert_saw(jax.jit(lambda: run(tell_tale, rule))(), 43)


@pytest.mark.parametrize("estimator", [tell_tale, by_tally])
@pytest.mark.parametrize("exploration", [None, 50])
def test_an_estimator_is_traced_once(estimator, exploration):
    calls = []
    jax.eval_shape(lambda: run(lambda samples: calls.append(1) or estimator(samples), exploration))
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["fit", "lowpopart", "warm_lowpopart", "nuclear_least_squares"])
def test_a_built_in_estimator_runs_alike_inside_a_lambda(name):
    estimator = getattr(lpa, name)
    bare, wrapped = (
        Content(jax.make_jaxpr(lambda n, each=each: run(each, n))(50).jaxpr)
        for each in (estimator, lambda samples: estimator(samples))
    )
    assert bare == wrapped


def test_refining_runs_low_oful_on_the_subspaces_of_a_users_estimate():
    weights, seen = np.arange(1.0, 13), []

    def estimator(samples):
        seen.append(samples)
        return samples.inverse_covariance().solve(samples.arms.combine(samples.tally()[1]))

    policy = explore_then_refine(lambda arms: weights, estimator, 1, 40, noise=0.5, norm_bound=2, ridge=4)
    trace = lpa.simulate(KEY, policy, BANDIT, T, history=True)
    played = statements.Run(X, Z, np.asarray(trace.arm), np.asarray(trace.reward))
    rows = oracles.vectors(played.arms)
    first = np.linalg.solve(
        oracles.covariance(played.arms, weights), rows[trace.arm[:40]].T @ trace.reward[:40]
    )
    ridges = 4, 88 / (3 * np.log(1 + 88 / 4))
    assert statements.low_oful(played, first.reshape(3, 2).T, 1, ridges, 0.5, 0.2, 4, 40) <= 1e-9
    assert type(seen[0]) is lpa.Samples and seen[0].size is None


@pytest.mark.parametrize("design", ["D", lambda arms: lpa.optimal_design(arms, "D"), rising])
def test_exploration_follows_the_design_and_rules_see_its_measures(design):
    weights = np.arange(12) / 66 if design is rising else lpa.optimal_design(ARMS, "D").weights
    policy = explore_then_commit(design, parts.from_tally(lambda tally, plan: THETA), 1e9)
    assert_allclose(lpa.simulate(KEY, policy, BANDIT, 100_000).counts / 1e5, weights, atol=0.01)
    plan = policy.init(KEY, ARMS, 9).phases[0].plan
    values = np.linalg.eigvalsh(oracles.covariance(ARMS, plan.weights))
    *extremes, hardness = once(measures, plan)
    assert_allclose(extremes, values[[0, -1]])
    assert hardness == pytest.approx(oracles.criterion(ARMS, np.asarray(plan.weights), "B"))


def test_the_estimators_status_reaches_the_trace():
    def hasty(samples):
        return lpa.nuclear_least_squares(samples, 1.0, max_steps=1)

    trace = run(hasty, 50)
    assert not trace.converged and trace.status == lpa.Status.MAX_STEPS


def test_a_live_frame_gives_its_estimator_a_fair_share_of_a_long_log(tmp_path):
    def balance(samples):
        """Arm 5 is best if about half of the samples are of the first three arms."""
        return jnp.zeros((2, 3)).at[1, 2].set(0.1 - jnp.abs(jnp.mean(samples.index < 3) - 0.5))

    arms, policy = lpa.arms.entries(2, 3), explore_then_commit("uniform", balance, 200)
    live = lpa.Live(KEY, policy, arms, 10_000)
    live.warm_start(lpa.Samples(arms, np.repeat(np.arange(6), 300), np.zeros(1800)))
    assert_array_equal(live.ask_batch(3), 5)
    live.save(tmp_path / "run")
    assert lpa.Live.restore(tmp_path / "run", policy).ask() == 5
    with pytest.raises(ValueError, match="pass it as policy"):
        lpa.Live.restore(tmp_path / "run")


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("design must be", {"design": "F"}),
        ("design must be", {"design": np.ones(12)}),
        ("weights has shape", {"design": lambda arms: np.ones(3)}),
        ("tol is for the designs", {"design": "uniform", "tol": 0.1}),
        ("estimator must be a function", {"estimator": "fit"}),
        (r"array of shape \(2, 3\)", {"estimator": lambda samples: THETA.T}),
        ("estimator returned NaN", {"estimator": lambda samples: THETA * np.nan}),
        ("no positive number", {"exploration": lambda plan: -1.0}),
        ("exploration must be positive", {"exploration": 0}),
    ],
)
def test_bad_parts_are_named(message, arguments):
    with pytest.raises(ValueError, match=message):
        usual = {"design": "uniform", "estimator": tell_tale, "exploration": 9}
        lpa.simulate(KEY, explore_then_commit(**usual | arguments), BANDIT, 20)


def test_the_frames_default_lengths_are_the_papers_at_unit_constants():
    hardness, horizon = oracles.criterion(ARMS, np.full(12, 1 / 12), "B"), 10**6
    estimator = parts.from_tally(lambda tally, plan: THETA)

    def lengths():
        frames = (
            explore_then_commit("uniform", estimator),
            explore_then_refine("uniform", estimator, noise=1, norm_bound=1),
        )
        return [frame.init(KEY, ARMS, horizon).phases[0].length for frame in frames]

    assert_array_equal(
        once(lengths), np.ceil([np.cbrt(hardness * horizon**2), np.sqrt(3**0.5 * hardness * horizon)])
    )
