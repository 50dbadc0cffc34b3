"""Optimal designs and their certificates, against cvxpy and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from design_cases import random_arms, true_gap
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.design import optimal


@pytest.mark.parametrize(
    ("criterion", "shape"), [*((c, (20, 2, 3)) for c in "BEAD"), ("B", (30, 3, 3)), ("E", (30, 3, 3))]
)
def test_optimum_agrees_with_cvxpy_and_the_gap_is_honest(criterion, shape, recorded):
    arms = random_arms(1, shape)
    best = oracles.optimum(arms, criterion)
    design = lpa.optimal_design(arms, criterion)
    assert design.converged
    assert design.value == pytest.approx(best, rel=2e-4)
    exact = lpa.optimal_design(arms, criterion, 1e-9)
    assert (exact.converged, exact.steps < 30) == (True, True)
    path = []
    for steps, method in itertools.product((1, 3, 6, 8, 30, 5000), ("auto", "mirror")):
        early = lpa.optimal_design(arms, criterion, max_steps=steps, method=method)
        path.append([*np.asarray(early.weights), np.log(early.gap), early.steps / steps])
        assert early.value == pytest.approx(oracles.criterion(arms, early.weights, criterion))
        assert early.gap >= true_gap(early.value, best, criterion)
        assert early.converged == (early.gap <= 1e-4)
        assert early.steps <= steps
    assert early.converged
    recorded(path, rtol=1e-6)


def awkward_arms(kind, seed, k):
    rng, arms = np.random.default_rng(seed), random_arms(seed, (k, 2, 3))
    kinds = {
        "lengths": lambda: arms * 10 ** rng.uniform(-2, 2, (k, 1, 1)),
        "units": lambda: arms * 10 ** rng.uniform(-3, 3, (2, 3)),
        "copies": lambda: arms[np.arange(k) % 10] * (np.arange(k) % 13 > 0)[:, None, None],
        "sphere": lambda: arms / np.linalg.norm(arms, axis=(1, 2), keepdims=True),
        "grid": lambda: np.vander(np.linspace(-1, 1, k), 6).reshape(k, 2, 3),
        "entries": lambda: np.eye(6)[np.arange(k) % 6].reshape(k, 2, 3),
    }
    return kinds[kind]()


@pytest.mark.parametrize(("criterion", "k"), [*((c, 20) for c in "BEAD"), ("B", 2000), ("D", 2000)])
def test_degenerate_sets_reach_1e_9_and_no_tolerance_gives_nan(criterion, k, recorded):
    for kind in ("lengths", "units", "copies", "sphere", "grid", "entries"):
        arms = awkward_arms(kind, 0, k)
        exact = lpa.optimal_design(arms, criterion, 1e-9)
        assert exact.converged, kind
        for tol in (1e3, 1e-2, 1e-6, 1e-300):
            found = lpa.optimal_design(arms, criterion, tol, max_steps=500)
            assert found.gap >= true_gap(found.value, exact.value, criterion), kind
            assert found.weights.min() >= 0
            assert found.weights.sum() == pytest.approx(1)
    rough = [lpa.optimal_design(awkward_arms(kind, 0, k), criterion, 1e-2) for kind in ("lengths", "sphere")]
    recorded([each.weights for each in rough], [each.steps for each in rough], rtol=1e-6)


def test_a_working_set_finds_the_optimum_among_many_arms(recorded):
    arms = random_arms(0, (2000, 2, 3))
    found = lpa.optimal_design(arms, "D", 1e-9)
    leverage = np.einsum(
        "kp,pq,kq->k",
        oracles.vectors(arms),
        np.linalg.inv(oracles.covariance(arms, found.weights)),
        oracles.vectors(arms),
    )
    assert leverage.max() == pytest.approx(6, rel=1e-8)  # Kiefer and Wolfowitz's condition
    assert found.steps < 60
    rough = lpa.optimal_design(arms, "D", 1e-2)
    recorded(rough.weights, rough.steps, rtol=1e-6)


def test_the_default_tolerance_of_an_own_criterion_has_no_unit():
    arms = np.random.default_rng(0).normal(size=(20, 2, 3))
    best = oracles.optimum(arms, "A")
    for unit in (1e-4, 1e4):
        design = lpa.optimal_design(unit * arms, lambda q: jnp.trace(jnp.linalg.inv(q)))
        assert design.converged
        assert design.value * unit**2 == pytest.approx(best, rel=1e-5)


def test_own_criterion_with_a_prior_needs_no_span(recorded):
    import cvxpy as cp

    arms, weights = random_arms(0, (4, 2, 3)), cp.Variable(4, nonneg=True)
    q = oracles.vectors(arms).T @ cp.diag(weights) @ oracles.vectors(arms)
    best = cp.Problem(cp.Minimize(cp.tr_inv(q + 0.3 * np.eye(6)) - 50), [cp.sum(weights) == 1]).solve(
        "CLARABEL"
    )

    def bayesian(q):
        return jnp.trace(jnp.linalg.inv(q + 0.3 * np.eye(6))) - 50

    path = []
    for steps, method in itertools.product((1, 3, 1000), ("auto", "mirror")):
        found = lpa.optimal_design(arms, bayesian, 1e-8, max_steps=steps, method=method)
        path.append([*np.asarray(found.weights), found.gap])
        assert found.value == pytest.approx(float(bayesian(oracles.covariance(arms, found.weights))))
        assert found.gap >= found.value - best - 1e-6
        assert found.converged == (steps == 1000)
    beyond = lpa.optimal_design(arms, bayesian, 1e-300, max_steps=1000, method="auto")
    assert beyond.gap > np.finfo(float).eps * abs(best), "the gap must allow for the rounding of the value"
    with pytest.raises(ValueError, match="not finite at the uniform design"):
        lpa.optimal_design(arms * [1, 1, 0], lambda q: -jnp.linalg.slogdet(q)[1])
    recorded(path, rtol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize("k", [20, 2000])
@pytest.mark.parametrize("name", ["distance", "soft maximum", "log det"])
def test_own_criteria_meet_their_optimality_conditions(name, k):
    arms, target = random_arms(0, (k, 2, 3)), np.diag([2.0, 1, 1, 1, 1, 0.2])
    function = {
        "distance": lambda q: jnp.sum((q - target) ** 2),
        "soft maximum": lambda q: jax.nn.logsumexp(20 * jnp.diag(jnp.linalg.inv(q))),
        "log det": lambda q: -jnp.linalg.slogdet(q)[1],
    }[name]
    found = lpa.optimal_design(arms, function, 1e-7)
    slope = np.asarray(jax.grad(function)(oracles.covariance(arms, found.weights)))
    gains = -np.einsum("kp,pq,kq->k", oracles.vectors(arms), slope, oracles.vectors(arms))
    assert found.converged
    assert gains.max() - gains @ found.weights <= 1e-7


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("first", "step", "b_min", "inverse_c_min"),
    [(3**-0.5, 1, 84.9461, 62.713), (3**-0.5, 3**-0.5, 260.0834, 182.138), (1 / 3, 1 / 3, 1462.4287, 1161.0)],
)
def test_hard_set_has_its_known_values(first, step, b_min, inverse_c_min, dtype):
    b, e = (lpa.optimal_design(lpa.arms.hard(3, first, step, dtype), criterion) for criterion in "BE")
    assert b.weights.dtype == b.value.dtype == dtype
    assert b.converged & e.converged
    assert_allclose([b.value, 1 / e.value], [b_min, inverse_c_min], rtol=2e-4)


@pytest.mark.skipif(not oracles.BUCHWALD.exists(), reason="the Buchwald-Hartwig table is not distributed")
def test_the_solver_converges_on_clustered_real_features():
    u, _, vt = np.linalg.svd(lpa.io.read_table(oracles.BUCHWALD).values)
    assert lpa.optimal_design(lpa.arms.bilinear(u[:, :4], vt[:4].T), "E", tol=1e-3).converged


def test_entries_and_frames_have_their_closed_forms():
    assert lpa.optimal_design(lpa.arms.entries(3, 5)).value == pytest.approx(3 * 5 * 5, rel=1e-4)
    assert lpa.optimal_design(lpa.arms.entries(3, 5), "E").value == pytest.approx(1 / 15, rel=1e-4)
    frames = lpa.arms.operator_ball(jax.random.key(0), 300, 3, 3)
    assert lpa.optimal_design(frames).value == pytest.approx(9, rel=2e-4)


@given(st.integers(0, 10**6), st.sampled_from(["arms", "entries", "all", "repeated"]))
def test_float32_certificate_holds_on_awkward_arms(seed, kind):
    rng, arms = np.random.default_rng(seed), random_arms(seed)
    if kind == "repeated":
        arms[10:15], arms[15:] = arms[:5], 0
    else:
        shape, span = {"arms": ((20, 1, 1), 2), "entries": ((2, 3), 3), "all": ((), 10)}[kind]
        arms *= 10 ** rng.uniform(-span, span, shape)
    arms = arms.astype("float32")
    single, double = lpa.optimal_design(arms), lpa.optimal_design(arms.astype(float), tol=1e-6)
    assert double.converged
    assert single.gap < 1e-3
    assert single.gap >= lpa.hardness(arms.astype(float), single.weights) / double.value - 1


def test_jit_and_vmap_match_single_calls_and_show_failure():
    batch = np.stack([random_arms(0), random_arms(1), random_arms(2)])
    batch[2, :, 0, 0] = batch[2, :, 1, 1]
    designs = jax.jit(jax.vmap(lpa.optimal_design))(batch)
    assert_allclose(designs.value[:2], [lpa.optimal_design(arms).value for arms in batch[:2]])
    assert designs.converged.tolist() == [True, True, False]
    assert np.isnan(designs.value[2])


@pytest.mark.parametrize("criterion", ["B", "E", "D"])
def test_product_design_says_how_it_stands_against_all_designs(criterion, recorded):
    # On many small sets the best product is optimal overall. For B on this one, it is not.
    arms = lpa.arms.bilinear(*np.random.default_rng(1).normal(size=(2, 8, 3)))
    best = oracles.optimum(oracles.dense(arms), criterion)
    design = lpa.optimal_design(arms, criterion, product=True)
    assert design.converged
    assert design.value == pytest.approx(oracles.criterion(arms, np.asarray(design.weights), criterion))
    assert design.gap >= true_gap(design.value, best, criterion)
    assert design.optimal_overall == (true_gap(design.value, best, criterion) <= 1e-4) == (criterion != "B")
    if criterion == "B":
        full = lpa.optimal_design(arms)
        assert full.value == pytest.approx(best, rel=2e-4)
        table = full.weights.reshape(8, 8)
        assert design.value <= lpa.hardness(arms, lpa.ProductWeights(table.sum(1), table.sum(0))) * 1.0001
    recorded(design.weights, design.gap, design.steps, rtol=1e-5)


def test_the_gaps_of_a_products_two_factors_compound_to_the_tolerance(monkeypatch):
    def just_converged(problem, method, tol, max_steps):
        k = len(problem.arms)
        return (lpa.Design(np.full(k, 1 / k), 1.5 * k, tol * (k == 3 or 0.5), True, True, k, 0),)

    monkeypatch.setattr(optimal, "minimise", just_converged)
    found = optimal._factored(lpa.arms.entries(3, 4), "A", "auto", 0.5, 9)
    assert (found.value, found.gap, found.steps) == pytest.approx((4.5 * 6, 1.2 * 1.1 - 1, 4))
    assert found.converged and found.optimal_overall and found.status == 0
