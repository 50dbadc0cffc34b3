"""`posterior` and `propose`, against closed forms and tables whose truth is known."""

import jax
import numpy as np
import pytest
import rate_cases
from calls import AROUND, EPS, once
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax.tables import belief as beliefs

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


def test_the_posterior_finds_the_table_and_the_noise_and_its_intervals_cover():
    found = [lpa.posterior(KEY, lpa.Samples(ARMS, *measured(seed, 300))) for seed in range(16)]
    fresh = TRUTH + 0.2 * np.random.default_rng(9).normal(size=(16, *SHAPE))
    for truth, measurement in ((TRUTH, False), (fresh, True)):
        low, high = np.swapaxes([each.interval(measurement=measurement) for each in found], 0, 1)
        assert 0.92 < np.mean((low < truth) & (truth < high)) < 0.98
    assert all(each.converged and each.matrix.dtype == "float32" for each in found)
    assert np.mean([each.noise for each in found]) == pytest.approx(0.2, rel=0.1)
    assert np.mean(list(map(error, found))) < 0.2


def covered(truth, index, response):
    found = lpa.posterior(KEY, lpa.Samples(ARMS, index, response.astype("float32")))
    assert found.converged
    low, high = np.reshape(found.interval(), (2, -1))
    return (low < truth) & (truth < high)


def test_intervals_cover_the_measured_cells_where_none_is_repeated(rng):
    inside = []
    for _ in range(8):
        truth, seen = (
            0.7 * (rng.normal(size=(18, 1)) + rng.normal(size=13)).ravel(),
            rng.permutation(234)[:40],
        )
        inside.append(covered(truth, seen, truth[seen] + rng.normal(size=40))[seen])
    assert np.mean(inside) >= 0.9


def test_intervals_cover_the_noisiest_rows(rng):
    noise, index = np.repeat(np.where(np.arange(18) < 6, 1.5, 0.2), 13), np.tile(np.arange(234), 4)
    truth = TRUTH.ravel()
    inside = [covered(truth, index, rng.normal(truth[index], noise[index]))[noise > 1] for _ in range(8)]
    assert np.mean(inside) >= 0.9


def test_intervals_cover_a_table_of_full_rank_that_is_measured_precisely(rng):
    truth, index = rng.normal(size=234), np.tile(np.arange(234), 3)
    assert 0.92 < np.mean(covered(truth, index, rng.normal(truth[index], 0.02))) < 0.98


def test_intervals_are_those_of_the_draws(belief):
    draws, (low, high) = belief.draw(KEY, 400), belief.interval(0.6827)
    assert_allclose(draws.mean(axis=0), belief.matrix, atol=1e-4)
    # The draws sample each cell's own effect, whose variance the intervals have exactly.
    ratios = draws.std(axis=0, ddof=1) / ((high - low) / 2)
    assert ratios.mean() == pytest.approx(1, abs=2e-3) and ratios.std() < 0.02


def test_units_order_and_length_change_nothing_and_compile_nothing(belief, compilations):
    index, response = measured(0)
    moved = lpa.posterior(KEY, lpa.Samples(ARMS, index[::-1], 2.0**40 * response[::-1]))
    assert_allclose(moved.matrix / 2.0**40, belief.matrix, atol=0.05)
    assert compilations(lambda: lpa.posterior(KEY, lpa.Samples(ARMS, *measured(1, 3000)))) == []


def test_raw_collinear_features_predict_rows_never_measured_under_jit(rng):
    raw = (X @ rng.normal(size=(2, 25))) * np.geomspace(1e-3, 1e4, 25) + 1e3 * np.geomspace(1e-3, 1e4, 25)
    index, response = measured(0, 200, first_row=3)
    informed = jax.jit(lambda y, x: lpa.posterior(KEY, lpa.Samples(ARMS, index, y), x))(response, raw)
    assert error(informed, slice(3)) < 0.5 * error(
        lpa.posterior(KEY, lpa.Samples(ARMS, index, response)), slice(3)
    )


@pytest.mark.parametrize("lowest", [False, True])
def test_a_search_takes_distinct_free_cells_near_the_extreme(lowest, belief):
    chosen, free = np.asarray(lpa.propose(KEY, belief, 8, lowest=lowest)), np.ravel(belief.counts == 0)
    turned = TRUTH.ravel() * (-1 if lowest else 1)
    assert len(set(chosen)) == 8 and free[chosen].all()
    assert turned[chosen].mean() > np.quantile(turned[free], 0.85)


def test_a_map_is_greedy_variance_reduction(belief):
    def drawn(belief):
        draws, noise = beliefs.draws_of(belief)
        return draws.at(np.arange(TRUTH.size)), noise.ravel()

    tables, noise = once(drawn, belief)
    covariance, free, wanted = np.cov(tables.T, ddof=0), np.ravel(belief.counts) == 0, []
    for _ in range(8):
        wanted.append(at := np.argmax(free * np.sum(covariance**2, axis=0) / (np.diag(covariance) + noise)))
        covariance, free[at] = (
            covariance - np.outer(covariance[at], covariance[at]) / (covariance[at, at] + noise[at]),
            False,
        )
    assert_array_equal(lpa.propose(KEY, belief, 8, "map"), wanted)


def test_too_few_available_cells_raise_or_are_padded_under_jit(belief):
    three = np.arange(TRUTH.size) < 3
    with pytest.raises(ValueError, match="only 3 cells"):
        lpa.propose(KEY, belief, 4, available=three)
    assert sorted(jax.jit(lambda mask: lpa.propose(KEY, belief, 4, available=mask))(three)) == [-1, 0, 1, 2]


def test_in_float64_the_intervals_cover_a_small_table_and_a_search_finds_its_best_blank_cell(rng):
    arms, seen, truth = rate_cases.ARMS, rate_cases.SEEN, rate_cases.pattern(0) - 40
    found = lpa.posterior(KEY, lpa.Samples(arms, seen, (truth + 0.2 * rng.normal(size=48))[seen]))
    low, high = np.reshape(found.interval(), (2, 48))
    chosen = lpa.propose(KEY, found, 8)
    assert np.mean((low < truth) & (truth < high)) > 0.85
    assert truth[chosen[:2]].max() == np.delete(truth, seen).max()


@pytest.mark.parametrize("factor", AROUND)
def test_responses_are_resolved_if_their_deviation_is_a_thousand_rounding_errors(factor):
    pattern = rate_cases.NOISY[rate_cases.SEEN]
    response = -5000 * (1 + factor * 1e3 * EPS * (pattern - pattern.mean()) / pattern.std())
    found = lpa.posterior(KEY, lpa.Samples(rate_cases.ARMS, rate_cases.SEEN, response))
    assert found.status == (lpa.Status.CONVERGED if factor > 1 else lpa.Status.UNRESOLVED)


def test_responses_that_differ_only_by_rounding_give_their_value_with_no_noise():
    response = -5000 * (1 + 2 * EPS * (rate_cases.SEEN % 2))
    found = lpa.posterior(KEY, lpa.Samples(rate_cases.ARMS, rate_cases.SEEN, response))
    assert found.converged and found.noise == 0
    assert_allclose(found.matrix, -5000)


def test_the_noise_of_a_table_on_mixed_scales_is_that_of_its_smallest():
    response = rate_cases.UNITS["a large column"] * rate_cases.NOISY
    assert (
        0.002
        < lpa.posterior(KEY, lpa.Samples(rate_cases.ARMS, rate_cases.SEEN, response[rate_cases.SEEN])).noise
        < 0.03
    )
