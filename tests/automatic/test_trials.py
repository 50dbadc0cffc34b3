"""`lpa.estimate` on events out of trials."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rate_cases import ARMS, CELLS, MEAN, SEEN, both, counted, estimated, pattern
from scipy.special import logit

import lpa_jax as lpa


@pytest.mark.parametrize("estimator", [None, "fit"])
def test_rare_clicks_get_the_pooled_rate_whether_or_not_a_cell_is_blank(estimator):
    for seed in range(2):
        events = counted("bernoulli", np.full(48, logit(0.005)), 300, seed)
        for seen in (CELLS, SEEN):
            found = estimated(estimator, "bernoulli", events, 300, seen)
            assert_allclose(found.values, (events[seen].sum() + 0.5) / (300 * len(seen) + 1), rtol=1e-6)
            assert "no more than chance" in found.notes[0]


@pytest.mark.parametrize(
    ("strength", "more"), [(0.1, {}), (1.0, {}), (0.1, {"estimator": "fit"}), (1.0, {"rank": 1})]
)
def test_a_rate_scales_with_the_unit_of_exposure_and_nothing_else(strength, more, recorded):
    hours = np.random.default_rng(1).uniform(100, 400, 48)
    events, more = counted("poisson", strength * pattern(1) - 2, hours), {"estimator": None} | more
    plain = estimated(family="poisson", events=events, trials=hours, **more)
    unit = 1e-12 if strength < 1 else 3e4
    other = estimated(family="poisson", events=events, trials=unit * hours, **more)
    assert_allclose(unit * np.r_[other.values, *other.interval], np.r_[plain.values, *plain.interval], 1e-3)
    assert_allclose(other.matrix.ravel(), np.log(other.values), atol=1e-9)
    assert other.rank == plain.rank
    recorded(plain.values, plain.interval, rtol=1e-6)


def test_a_free_level_finds_a_pattern_of_the_given_rank():
    eta = pattern(2) + 1.5
    found = estimated("fit", "poisson", counted("poisson", eta, 1e5), 1e5, CELLS, rank=1)
    assert_allclose(found.values, np.exp(eta), rtol=0.02)


@both
@pytest.mark.parametrize("estimator", ["posterior", "fit"])
def test_neither_order_nor_splitting_the_trials_changes_an_estimate(family, estimator):
    first = second = counted(family, pattern(3) - 1, 100)  # Halves that differ would show a dispersion.
    whole = estimated(estimator, family, first + second, 200)
    order = np.random.default_rng(0).permutation(80)
    halves = lpa.Samples(ARMS, np.tile(SEEN, 2)[order], np.r_[first[SEEN], second[SEEN]][order] / 100)
    split = lpa.estimate(halves, estimator, family=family, trials=np.full(80, 100), key=jax.random.PRNGKey(0))
    assert_allclose(split.values, whole.values, rtol=1e-4)


def test_swapping_clicks_and_misses_mirrors_the_rates(recorded):
    events = counted("bernoulli", pattern(4) - 1, 200)
    hits, misses = (estimated("fit", "bernoulli", each, 200) for each in (events, 200 - events))
    assert_allclose(hits.values, 1 - misses.values, atol=1e-4)
    recorded(hits.values, hits.interval)


@both
def test_overdispersion_widens_the_intervals_and_adds_no_rank(family):
    eta, index, hits, ranks = 0.5 * pattern(5), np.tile(SEEN, 2), [], []
    for seed in range(10):
        # Each trial is reported six times over, so the variance is six times the family's.
        rates = counted(family, eta[index], 100, seed) / 100
        found = lpa.estimate(lpa.Samples(ARMS, index, rates), "fit", family=family, trials=np.full(80, 600))
        hits.append((found.interval[0] <= MEAN[family](eta)) & (MEAN[family](eta) <= found.interval[1]))
        ranks.append(found.rank)
    assert np.mean(hits) >= 0.9 and np.median(ranks) <= (
        2 if family == "poisson" else 1
    )  # The level may add one.
