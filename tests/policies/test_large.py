"""The policies at sizes where a (d1·d2)² matrix cannot be had, and their agreement with the dense forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import once
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import parts, policies
from lpa_jax._files import read_archive, write_archive
from lpa_jax.arms.changing import ChangingArms
from lpa_jax.arms.pairs import BilinearArms
from lpa_jax.parts.tally import OfPairs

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
    "masked": lambda key, theta, **more: BANDITS["bilinear"](
        key, theta, available=lambda key, t: jax.random.bernoulli(key, 0.7, (200 * 200,)), **more
    ),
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
        (policies.lpa_estr(2, complement="drop"), "masked", "gaussian"),
        (policies.g_ests(2), "changing", "poisson"),
        (policies.explore_then_refine("uniform", rank=2, complement="drop"), "changing", "gaussian"),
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


def literal_oful(offers, arm, reward, first, noise, offset):
    """The choices of OFUL from round `first` on, each given the pulls before it.

    `offers` has the shape (K, k) or, if the arms change, (T, K, k).
    """
    offers, choices = np.broadcast_to(offers, (len(arm), *offers.shape[-2:])), []
    pulled = offers[np.arange(len(arm)), arm]
    for t, rows in enumerate(offers[first:], first):
        gram = np.eye(rows.shape[1]) + pulled[:t].T @ pulled[:t]
        radius = noise * np.sqrt(np.linalg.slogdet(gram)[1] + 2 * np.log(1 / 0.2)) + offset
        solved = np.linalg.solve(gram, rows.T).T
        choices.append(
            np.argmax(solved @ (reward[:t] @ pulled[:t]) + radius * np.sum(solved * rows, 1) ** 0.5)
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


def dependent_pairs(rng, rounds, d1, d2):
    """Each round's features, whose two sides are correlated, and the function that offers them."""
    x, z = rng.normal(size=(rounds, 2, d1)) * np.logspace(-1, 0, d1), rng.normal(size=(rounds, 3, d2)) + 0.5
    z[..., :d1] += 3 * x[:, :1]
    return x, z, lambda key, t: lpa.arms.bilinear(jnp.asarray(x)[t], jnp.asarray(z)[t])


@pytest.mark.parametrize("sides", [(4, 5), (30, 35)])
def test_on_changing_pairs_too_the_choices_are_those_of_oful_without_the_complement(rng, sides):
    """The larger arms keep the features of the exploration, and the smaller ones a triangular factor."""
    x, z, draw = dependent_pairs(rng, 300, *sides)
    theta = rng.normal(size=(sides[0], 2)) @ rng.normal(size=(2, sides[1])) / 30
    guess = theta + 0.01

    def optimism(arms, tally):
        return parts.Optimism(parts.Ridge.start(arms, 1.0, tally=tally), noise=0.5, delta=0.2, offset=1.0)

    def then(explored):
        return parts.without_complement(explored.plan.arms, explored.tally, guess, 2, optimism)

    policy = parts.explore_first("uniform", parts.least_squares(2), 200, then, complement="drop")
    trace = history(policy, lpa.ContextualBandit(draw, theta, 0.5), 300)

    u, _, vt = np.linalg.svd(guess)
    kept = np.logical_or.outer(*(np.arange(d) < 2 for d in sides))
    offers = np.einsum("tia,tjb->tijab", x @ u, z @ vt.T)[..., kept].reshape(300, 6, -1)
    assert trace.arm[200:].tolist() == literal_oful(offers, trace.arm, trace.reward, 200, 0.5, 1)
    pulled = offers[np.arange(300), trace.arm]
    expected = np.linalg.solve(np.eye(kept.sum()) + pulled.T @ pulled, trace.reward @ pulled)
    assert_allclose((u.T @ trace.estimate @ vt.T)[kept], expected, atol=1e-9)


def test_a_tally_of_features_also_serves_a_regression_that_keeps_the_complement(rng):
    x, z, _ = dependent_pairs(rng, 40, 3, 4)
    arms, rewards = ChangingArms(BilinearArms(x, z), 40), rng.normal(size=40)
    matrices = x[:, 1, :, None] * z[:, 2, None] * (np.arange(40) != 5)[:, None, None]
    pulls = parts.Pulls(np.full(40, 5), rewards, np.arange(40) < 30, matrices)

    def regressed():
        tally = OfPairs(arms, 100).add(pulls)
        return tally.size, parts.Ridge.start(arms, 2.0, tally=tally).estimate

    (size, estimate), pulled = once(regressed), matrices[:30].reshape(30, -1)
    assert size == 30
    assert_allclose(
        estimate.ravel(), np.linalg.solve(pulled.T @ pulled + 2 * np.eye(12), rewards[:30] @ pulled)
    )


def test_the_measures_of_large_changing_pairs_are_those_of_their_two_sides(rng):
    x, z, draw = dependent_pairs(rng, 50, 30, 35)

    def measures(state):
        plan = state.phases[0].plan
        return plan.arms.features_by_round, plan.hardness, plan.c_min, plan.score_variance

    policy, bandit = policies.g_ests(1), lpa.ContextualBandit(draw, np.ones((30, 35)))
    records = once(lambda: lpa.simulate(KEY, policy, bandit, 50, checkpoints=1, record=measures).records)
    (x, z), *found = jax.tree.map(lambda leaf: np.asarray(leaf[0]), records)
    rows, columns = (np.linalg.inv(np.einsum("tia,tib->ab", s, s) / s[..., 0].size) for s in (x, z))
    top, inverse = np.linalg.norm, np.kron(columns, rows)
    hardness = max(top(rows, 2) * np.trace(columns), top(columns, 2) * np.trace(rows))
    assert_allclose(found, [hardness, 1 / top(inverse, 2), inverse.diagonal().max()])


class Showing(parts.Phase):
    estimate: jax.Array

    def choose(self, key, t, offer):
        return offer.draw(key)


def test_on_large_changing_pairs_the_first_stage_is_least_squares_of_the_rank(rng):
    """There are fewer pulls than entries, and the rank holds only roughly."""
    x, z, draw = dependent_pairs(rng, 901, 30, 35)
    theta = rng.normal(size=(30, 2)) * [1, 0.3] @ rng.normal(size=(2, 35)) + rng.normal(size=(30, 35)) / 100
    estimator = parts.stein(2, parts.Link.of("gaussian", bound=100.0, noise=0.5))
    policy = parts.explore_first(
        "uniform", estimator, 900, lambda found: Showing(found.estimate), complement="drop"
    )
    with jax.enable_x64(False):
        trace = history(policy, lpa.ContextualBandit(draw, theta, 0.5), 901)

    rows, columns = np.divmod(trace.arm[:900], 3)
    x, z, right = x[np.arange(900), rows], z[np.arange(900), columns], np.linalg.svd(theta)[2][:2].T

    def solved(own, other):
        design = (own[:, :, None] * other[:, None]).reshape(900, -1)
        return np.linalg.lstsq(design, np.asarray(trace.reward[:900], float))[0].reshape(-1, 2)

    for _ in range(50):
        left = solved(x, z @ right)
        right = solved(z, x @ left)
    assert np.linalg.norm(trace.estimate - left @ right.T) < 0.02 * np.linalg.norm(theta - left @ right.T)


def test_on_large_changing_pairs_the_clicks_that_any_arm_would_get_are_not_put_down_to_theta():
    def draw(key, t):
        x, z = lpa.arms.random_bilinear(key, 2, 3, 30, 35).features
        return lpa.arms.bilinear(x.at[:, 0].set(1), z.at[:, 0].set(1))

    estimator = parts.stein(1, parts.Link.of("bernoulli", bound=5.0))
    policy = parts.explore_first(
        "uniform", estimator, 900, lambda found: Showing(found.estimate), complement="drop"
    )
    trace = history(policy, lpa.ContextualBandit(draw, np.zeros((30, 35)), family="bernoulli"), 901)
    assert abs(trace.estimate[0, 0]) < 0.1  # The rate of one half would show here.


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


def test_the_xy_design_is_refused_on_changing_pairs_whose_rounds_cannot_all_hold_q():
    bandit = lpa.ContextualBandit(
        lambda key, t: lpa.arms.random_bilinear(key, 300, 300, 300, 300), np.ones((300, 300))
    )
    with pytest.raises(ValueError, match='GB; use the design "uniform"'):
        jax.eval_shape(
            lambda: lpa.simulate(
                KEY, policies.explore_then_refine("XY", rank=1, complement="drop"), bandit, 10
            )
        )


@pytest.mark.parametrize("estimator", [parts.least_squares(1), parts.nuclear_norm()])
def test_an_estimator_that_cannot_hold_large_dense_arms_refuses_them(estimator):
    bandit = lpa.Bandit(np.ones((2, 600, 600)), np.ones((600, 600)))
    with pytest.raises(ValueError, match="A dense covariance for 2 arms"):
        jax.eval_shape(
            lambda: lpa.simulate(KEY, policies.explore_then_commit("uniform", estimator, 5), bandit, 10)
        )


@pytest.mark.parametrize(
    "policy",
    [
        policies.oful(),
        policies.g_estt(1),
        policies.explore_then_refine("uniform", rank=1),
        policies.explore_then_refine("uniform", parts.nuclear_norm(), 1, complement="drop"),
    ],
)
def test_what_cannot_hold_large_changing_pairs_is_refused_and_names_what_can(policy):
    bandit = lpa.ContextualBandit(new_pairs(300, 300), np.ones((300, 300)))
    with pytest.raises(ValueError, match=r'GB; use .*lpa_estr.* with complement="drop"'):
        jax.eval_shape(lambda: lpa.simulate(KEY, policy, bandit, 10))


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


def test_a_fresh_solve_on_many_pairs_keeps_its_widths_in_float32_however_uneven_the_pulls(rng):
    """One Cholesky factor serves for the first counts, and not for the last."""
    x, z = (rng.normal(size=(n, d)).astype("f") for n, d in ((30, 11), (35, 13)))
    x *= np.logspace(-1, 1, 11, dtype="f")
    rows, rewards = np.einsum("ia,jb->ijab", x.astype(float), z).reshape(1050, -1), rng.normal(size=1050)

    @jax.jit
    def solved(counts):
        arms = lpa.arms.bilinear(x, z)
        ridge = parts.Ridge.start(arms, 1.0, tally=parts.Tally(arms, jnp.asarray(rewards), counts))
        return *ridge.predict(), ridge.information, ridge.status

    for most in (1, 10**3, 10**4, 10**5, 10**7):
        counts = np.r_[most, rng.integers(2, size=1049)]
        with jax.enable_x64(False):
            means, widths, information, status = solved(counts)
        gram = np.eye(143) + rows.T * counts @ rows
        gains = np.linalg.solve(gram, rows.T).T
        assert status == lpa.Status.CONVERGED
        assert_allclose(widths, np.sum(gains * rows, 1) ** 0.5, rtol=1e-3)
        assert_allclose(means, gains @ (counts * rewards @ rows), atol=1e-3)
        assert_allclose(information, np.linalg.slogdet(gram)[1], rtol=1e-4)
