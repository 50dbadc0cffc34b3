"""Estimators, designs and plans in any units and any order, and inputs that are not plain arrays."""

import jax
import numpy as np
import oracles
import pandas
import pytest
import statements
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpa_jax as lpa

RNG = np.random.default_rng(0)
X, Z = np.c_[np.ones(8), RNG.normal(size=(8, 2))], np.c_[np.ones(9), RNG.normal(size=(9, 3))]
THETA = RNG.normal(size=(3, 2)) @ RNG.normal(size=(2, 4))
INDEX = RNG.integers(0, 72, 500)
RESPONSE = (X @ THETA @ Z.T).ravel()[INDEX] + 0.2 * RNG.normal(size=500)
SEEDS, few = st.integers(0, 10**6), settings(max_examples=6)
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])

ESTIMATORS = {
    "lowpopart": lambda samples, unit: lpa.lowpopart(samples, 0.2 * unit, None, 9 * unit, rank=2),
    "warm": lambda samples, unit: lpa.warm_lowpopart(samples, 0.2 * unit, 9 * unit, rank=2),
    "nuclear": lambda samples, unit: lpa.nuclear_least_squares(samples, 20 * unit),
    "fit": lambda samples, unit: lpa.fit(samples),
    "robust fit": lambda samples, unit: lpa.fit(samples, robust=True),
}


def log(dtype, x=X, z=Z, order=slice(None), unit=1.0):
    arms = lpa.arms.bilinear(x.astype(dtype), z.astype(dtype))
    return lpa.Samples(arms, INDEX[order], (unit * RESPONSE[order]).astype(dtype))


def raw(seed):
    """Each feature scaled by 1e-3 to 1e4, and those of one side shifted by up to 1e3 times their spread."""
    rng, x, z = np.random.default_rng(seed), X.copy(), Z.copy()
    shifted = (x, z)[seed % 2]
    shifted[:, 1:] += 10 ** rng.uniform(0, 3) * rng.uniform(-1, 1, shifted.shape[1] - 1)
    return x * 10 ** rng.uniform(-3, 4, 3), z * 10 ** rng.uniform(-3, 4, 4)


@both_dtypes
@pytest.mark.parametrize("name", ESTIMATORS)
@few
@given(SEEDS, st.integers(-40, 40))
def test_an_estimate_scales_with_the_responses_and_ignores_their_order(name, dtype, seed, power):
    plain = ESTIMATORS[name](log(dtype), 1.0)
    orders = np.random.default_rng(seed).permutation(500), np.argsort(INDEX), np.argsort(RESPONSE)
    for order, unit in zip(orders, (2.0**power, 2.0**-40, 2.0**40), strict=True):
        found = ESTIMATORS[name](log(dtype, order=order, unit=unit), unit)
        assert found.rank == plain.rank
        assert getattr(found, "converged", True)
        assert_allclose(found.matrix / unit, plain.matrix, atol=1e-4 if dtype == "float32" else 1e-7)
    mirrored = ESTIMATORS[name](log(dtype, x=-X, z=-Z, unit=-1.0), 1.0)
    assert_allclose(mirrored.matrix, -plain.matrix, atol=1e-4 if dtype == "float32" else 1e-7)


@both_dtypes
@few
@given(SEEDS)
def test_predictions_and_the_d_design_ignore_the_units_of_the_features(dtype, seed):
    plain, other, tolerance = log(dtype), log(dtype, *raw(seed)), 2e-3 if dtype == "float32" else 1e-6
    before, after = lpa.fit(plain), lpa.fit(other)
    assert (after.rank, after.converged) == (2, True)
    assert_allclose(after.predict(other.arms), before.predict(plain.arms), atol=5 * tolerance)
    assert_allclose(after.standard_error(other.arms), before.standard_error(plain.arms), rtol=5 * tolerance)
    before, after = (lpa.optimal_design(samples.arms, "D") for samples in (plain, other))
    assert after.converged
    assert_allclose(after.weights, before.weights, atol=tolerance)


def exact_inverse(run, weights):
    root = np.linalg.inv(np.linalg.qr(oracles.vectors(run.arms) * np.sqrt(weights)[:, None], "r"))
    return root @ root.T


@both_dtypes
@few
@given(SEEDS)
def test_the_other_methods_match_float64_on_raw_features_or_say_so(dtype, seed):
    x, z = (side.astype(dtype).astype(float) for side in raw(seed))
    samples, run = log(dtype, x, z), statements.Run(x, z, INDEX, RESPONSE)
    for criterion in "BEA":
        found, exact = (
            lpa.optimal_design(samples.arms, criterion),
            lpa.optimal_design(lpa.arms.bilinear(x, z), criterion, 1e-7),
        )
        inverse = exact_inverse(run, np.asarray(found.weights, float))
        blocks = {
            "B": oracles.partial_traces(inverse, 3, 4),
            "E": [inverse],
            "A": [np.trace(inverse)[None, None]],
        }
        value = max(np.linalg.eigvalsh(block)[-1] for block in blocks[criterion])
        assert found.gap >= value / (1 / exact.value if criterion == "E" else exact.value) - 1
        assert found.converged or dtype == "float32"

    inverse = exact_inverse(run, np.bincount(INDEX, minlength=72) / 500)
    b = max(np.linalg.eigvalsh(block)[-1] for block in oracles.partial_traces(inverse, 3, 4))
    nu = np.sqrt(2 * np.log(8 / 0.05) / (b * 500)) / 2
    singles = (oracles.vectors(run.arms) @ inverse)[INDEX].reshape(500, 4, 3).mT * RESPONSE[:, None, None]
    expected = np.mean([oracles.catoni(nu * single) for single in singles], axis=0) / nu
    printed = lpa.lowpopart(samples, 1, pilot_error=1).unthresholded
    assert np.linalg.norm(printed - expected) <= 0.01 * np.linalg.norm(expected)

    found, vectors = lpa.nuclear_least_squares(samples, 1e-9), oracles.vectors(run.arms)[INDEX]
    fitted = vectors @ np.asarray(found.matrix, float).flatten(order="F")
    basis = np.linalg.qr(vectors)[0]
    assert not found.converged or np.std(fitted - basis @ (basis.T @ RESPONSE)) < 0.01


@both_dtypes
@pytest.mark.parametrize("entries", [False, True])
@given(SEEDS)
def test_any_plan_is_feasible_or_refused(entries, dtype, seed):
    rng = np.random.default_rng(seed)
    arms = lpa.arms.entries(3, 4, dtype) if entries else rng.normal(size=(12, 2, 3)).astype(dtype)
    cost = 10 ** rng.uniform(-1, 1, 12) * 10 ** rng.uniform(-4, 4) if seed % 3 else np.ones(12)
    taken = rng.integers(0, 9, 12) * (rng.random(12) < rng.choice([0, 0.3, 1]))
    budget = cost.mean() * np.ceil(10 ** rng.uniform(0, 2.5))
    if budget < (
        cost[taken == 0].sum()
        if entries
        else np.sort(cost[taken == 0])[: max(0, 6 - np.sum(taken > 0))].sum()
    ):
        with pytest.raises(ValueError, match="too little to span"):
            lpa.plan(arms, budget, "BEAD"[seed % 2 * 3], taken=taken, cost=cost)
        return
    plan = lpa.plan(arms, budget, "BEAD"[seed % 2 * 3], taken=taken, cost=cost)
    assert plan.counts.min() >= 0
    assert np.asarray(plan.counts) @ cost <= budget * (1 + 1e-12)
    assert 0 < plan.efficiency <= 1


def test_a_traced_budget_that_cannot_span_gives_nan():
    plan = jax.jit(lambda budget: lpa.plan(lpa.arms.entries(8, 8), budget))(40.0)
    assert np.isnan([plan.value, plan.efficiency]).all()
    assert not plan.counts.any()


@pytest.mark.parametrize("share", [1.0, 0.6])
@pytest.mark.parametrize("level", [300.0, 1e3, 1e4, 1e6])
def test_a_table_far_from_zero_is_fitted_or_flagged_in_float32(level, share):
    rng = np.random.default_rng(0)
    truth = level + np.outer(rng.normal(size=20), rng.normal(size=25))
    seen = np.tile(rng.permutation(500)[: int(share * 500)], 2)
    response = np.float32(truth.ravel()[seen] + 0.1 * rng.normal(size=len(seen)))
    found = lpa.fit(lpa.Samples(lpa.arms.entries(20, 25, "float32"), seen, response))
    assert found.converged or level > 1e3
    assert not found.converged or np.std(found.matrix - truth) < 0.1


def test_float64_that_float32_would_spoil_is_refused_with_the_remedy():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"jax_enable_x64.*subtract the common level"):
            lpa.Samples(lpa.arms.entries(8, 9), INDEX, 1e9 + RESPONSE)
        with pytest.raises(ValueError, match="centre the features"):
            lpa.arms.bilinear(X + np.array([0, 1e9, 0]), Z)
        with pytest.raises(ValueError, match="change its units"):
            lpa.Samples(lpa.arms.entries(8, 9), INDEX, 1e60 * RESPONSE)


def test_masks_and_pandas_columns_are_used_as_what_they_are():
    arms, masked = lpa.arms.entries(2, 2), np.ma.masked_equal([1.0, 2, 2, -999], -999)
    live = lpa.Live(jax.random.key(0), lpa.policies.uniform(), arms, 9)
    for call in (
        lambda: lpa.Samples(arms, None, masked),
        lambda: lpa.hardness(arms, masked),
        lambda: lpa.plan(arms, 9, cost=masked),
        lambda: live.tell([0, 1, 2, 3], masked),
        lambda: lpa.theory.nuclear_penalty(masked, 2, 2, noise=1, reward_bound=1),
    ):
        with pytest.raises(ValueError, match="masked entries"):
            call()
    with pytest.raises(ValueError, match="missing values"):
        lpa.Samples(arms, None, pandas.Series([True, None, False, True], dtype="boolean"))
    frame = pandas.DataFrame({"dose": pandas.array([1, 2, 3], "Int64"), "treated": [True, False, True]})
    assert_allclose(lpa.arms.bilinear(frame, np.eye(2)).x, [[1, 1], [2, 0], [3, 1]])
    assert_allclose(lpa.Samples(arms, frame.dose, frame.treated).response, [1, 0, 1])


@pytest.mark.parametrize("draw", [lambda rng: rng.random(500) < 0.1, lambda rng: rng.poisson(0.3, 500)])
def test_a_robust_fit_refuses_clicks_and_sparse_counts(draw):
    with pytest.raises(ValueError, match="Leave out robust"):
        lpa.fit(lpa.Samples(lpa.arms.bilinear(X, Z), INDEX, draw(np.random.default_rng(0))), robust=True)
