"""`posterior` and `propose`, against closed forms and tables whose truth is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax.tables import belief as beliefs
from lpa_jax.tables import chains, features, gibbs
from lpa_jax.tables.first_batch import balanced_batch

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, SHAPE = RNG.normal(size=(18, 2)), (18, 13)
TRUTH = 3 + X @ RNG.normal(size=(2, 13)) + RNG.normal(size=13)
ARMS = lpa.arms.entries(*SHAPE, "float32")


def measured(seed, n=150, first_row=0):
    rng = np.random.default_rng(seed)
    index = rng.integers(first_row * 13, TRUTH.size, n)
    return index, (TRUTH.ravel()[index] + 0.2 * rng.normal(size=n)).astype("float32")


def error(belief, rows=slice(None)):
    return np.sqrt(np.mean((belief.matrix - TRUTH)[rows] ** 2))


@pytest.fixture(scope="module")
def belief():
    return lpa.posterior(KEY, lpa.Samples(ARMS, *measured(0)))


def test_a_sides_draw_has_the_conditional_mean_and_covariance():
    other, counts, sums = RNG.normal(size=(3, 5)), RNG.integers(0, 3, (5, 2)) * 1.0, RNG.normal(size=(5, 2))
    side = gibbs.Side(None, RNG.normal(size=(3, 2)), np.array([0.5, 1, 2]))
    draws, explained = jax.jit(jax.vmap(lambda k: gibbs._given_the_other(k, side, other, counts, sums, 0.3)))(
        jax.random.split(KEY, 40_000)
    )
    design = np.c_[np.ones(5), other[1:].T]
    covariance = np.linalg.inv(design.T * counts[:, 1] @ design / 0.3 + np.diag(1 / side.variance))
    mean = covariance @ (
        design.T @ (sums[:, 1] - counts[:, 1] * other[0]) / 0.3 + side.mean[:, 1] / side.variance
    )
    assert_allclose(draws[..., 1].mean(axis=0), mean, atol=0.01)
    assert_allclose(np.cov(draws[..., 1].T), covariance, atol=0.02 * covariance.max())
    fitted = design @ draws[0] + other[0][:, None]
    assert explained[0] == pytest.approx(np.sum(2 * fitted * sums - counts * fitted**2))


def test_it_finds_the_table_and_the_noise_and_its_intervals_cover():
    found = [lpa.posterior(KEY, lpa.Samples(ARMS, *measured(seed, 300))) for seed in range(4)]
    fresh = TRUTH + 0.2 * np.random.default_rng(9).normal(size=(4, *SHAPE))
    for truth, measurement in ((TRUTH, False), (fresh, True)):
        low, high = np.swapaxes([each.interval(measurement=measurement) for each in found], 0, 1)
        assert 0.92 < np.mean((low < truth) & (truth < high)) < 0.98
    assert all(each.converged and each.matrix.dtype == "float32" for each in found)
    assert np.mean([each.noise for each in found]) == pytest.approx(0.2, rel=0.1)
    assert np.mean(list(map(error, found))) < 0.2


def test_intervals_are_those_of_the_draws(belief):
    draws, (low, high) = belief.draw(KEY, 400), belief.interval(0.6827)
    assert_allclose(draws.mean(axis=0), belief.matrix, atol=1e-4)
    assert_allclose(draws.std(axis=0, ddof=1), (high - low) / 2, rtol=1e-3)


def test_units_order_and_length_change_nothing_and_compile_nothing(belief, compilations):
    index, response = measured(0)
    moved = lpa.posterior(KEY, lpa.Samples(ARMS, index[::-1], 2.0**40 * response[::-1]))
    assert_allclose(moved.matrix / 2.0**40, belief.matrix, atol=0.05)
    assert compilations(lambda: lpa.posterior(KEY, lpa.Samples(ARMS, *measured(1, 3000)))) == []


def test_raw_collinear_features_predict_rows_never_measured_under_jit():
    raw = (X @ RNG.normal(size=(2, 25))) * np.geomspace(1e-3, 1e4, 25) + 1e3 * np.geomspace(1e-3, 1e4, 25)
    index, response = measured(0, 200, first_row=3)
    informed = jax.jit(lambda y, x: lpa.posterior(KEY, lpa.Samples(ARMS, index, y), x))(response, raw)
    assert error(informed, slice(3)) < 0.5 * error(
        lpa.posterior(KEY, lpa.Samples(ARMS, index, response)), slice(3)
    )


def test_the_indicators_of_a_factor_share_a_group():
    levels = np.indices((3, 2)).reshape(2, -1)
    values = np.c_[np.eye(3)[levels[0]], np.linspace(0, 1, 6), np.eye(2)[levels[1]]]
    assert_array_equal(features.grouped(jnp.asarray(values)).group, [1, 1, 1, 0, 2, 2])


def test_chains_that_stand_apart_do_not_agree():
    values = RNG.normal(size=(4, 1000, 2)) + np.outer([0, 0, 2, 2], [0, 1])[:, None]
    assert_allclose(chains.split_r_hat(values), [1, np.sqrt(1 + 8 / 7)], rtol=0.03)


@pytest.mark.parametrize("lowest", [False, True])
def test_a_search_takes_distinct_free_cells_near_the_extreme(lowest, belief):
    chosen, free = np.asarray(lpa.propose(KEY, belief, 8, lowest=lowest)), np.ravel(belief.counts == 0)
    turned = TRUTH.ravel() * (-1 if lowest else 1)
    assert len(set(chosen)) == 8 and free[chosen].all()
    assert turned[chosen].mean() > np.quantile(turned[free], 0.85)


def test_a_map_is_greedy_variance_reduction(belief):
    draws, noise = beliefs.draws_of(belief)
    covariance, free, wanted = (
        np.cov(draws.at(np.arange(TRUTH.size)).T, ddof=0),
        np.ravel(belief.counts == 0).copy(),
        [],
    )
    for _ in range(8):
        wanted.append(at := np.argmax(free * np.sum(covariance**2, axis=0) / (np.diag(covariance) + noise)))
        covariance, free[at] = (
            covariance - np.outer(covariance[at], covariance[at]) / (covariance[at, at] + noise),
            False,
        )
    assert_array_equal(lpa.propose(KEY, belief, 8, "map"), wanted)


def test_too_few_available_cells(belief):
    three = np.arange(TRUTH.size) < 3
    with pytest.raises(ValueError, match="only 3 cells"):
        lpa.propose(KEY, belief, 4, available=three)
    assert sorted(jax.jit(lambda mask: lpa.propose(KEY, belief, 4, available=mask))(three)) == [-1, 0, 1, 2]


def test_a_first_batch_is_balanced():
    factors = np.indices((6, 4, 3)).reshape(3, -1)
    chosen = balanced_batch(0, factors, 24)
    assert [set(np.bincount(factor[chosen])) for factor in factors] == [{4}, {6}, {8}]
