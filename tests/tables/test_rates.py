"""The posterior of a table of clicks or counts."""

import jax
import numpy as np
import pytest
import scipy.stats
from calls import EPS, once
from numpy.testing import assert_allclose, assert_array_equal
from rate_cases import ARMS, KEY, MEAN, SEEN, both, counted, estimated, pattern

import lpa_jax as lpa
from lpa_jax.families import BERNOULLI, POISSON
from lpa_jax.tables import gibbs, rates
from lpa_jax.tables.dispersion import overdispersion
from lpa_jax.tables.events import Events
from lpa_jax.tables.measured import measured


@both
def test_a_well_measured_cell_whose_repeats_agree_has_the_interval_of_its_own_count(family, recorded):
    index = np.tile(SEEN, 10)
    events = counted(family, np.random.default_rng(0).normal(size=48)[index] - 3, 2000)
    found = lpa.estimate(
        lpa.Samples(ARMS, index, events / 2000), "posterior", family=family, trials=np.full(400, 2000)
    )
    own = np.bincount(index, events)[SEEN] + 0.5
    exact = (
        scipy.stats.beta(own, 20_001 - own)
        if family == "bernoulli"
        else scipy.stats.gamma(own, 0, 1 / 20_000)
    )
    for got, level in zip((found.values, *found.interval), (0.5, 0.025, 0.975), strict=True):
        assert np.abs((got[SEEN] - exact.ppf(level)) / exact.std()).max() < 0.5
    assert found.converged
    recorded(found.values, found.interval, found.noise, rtol=1e-6)


@both
@pytest.mark.parametrize("estimator", ["posterior", "fit"])
def test_intervals_cover_weak_and_partly_filled_tables(family, estimator, recorded):
    covered, ends = [], []
    for seed in range(12):
        eta = 0.5 * pattern(seed) - 3
        events, rates = counted(family, eta, 100, seed), MEAN[family](eta)
        if family == "bernoulli":
            low, high = estimated(estimator, family, events, 100).interval
        else:  # as plain counts
            low, high = np.divide(
                lpa.estimate(lpa.Samples(ARMS, SEEN, events[SEEN], family=family), estimator).interval, 100
            )
        ends.append([low, high])
        covered.append((low <= rates) & (rates <= high))
    assert 0.92 <= np.mean(covered) <= 0.98
    recorded(ends, rtol=1e-6)


@both
@pytest.mark.parametrize("repeats", [1, 5])
def test_intervals_cover_the_measured_cells_of_overdispersed_tables(family, repeats):
    index, covered = np.tile(SEEN, repeats), []
    for seed in range(8):
        rng, rates = np.random.default_rng(seed), MEAN[family](0.7 * pattern(seed) - 2)
        events = overdispersed(rng, family, rates[index], 500, 0.03 if family == "bernoulli" else 0.2)
        samples = lpa.Samples(ARMS, index, events / 500)
        low, high = lpa.estimate(
            samples, "posterior", family=family, trials=np.full(len(index), 500)
        ).interval
        covered.append(((low <= rates) & (rates <= high))[SEEN])
    assert np.mean(covered) >= 0.9


def overdispersed(rng, family, rates, trials, alpha):
    """Beta-binomial clicks, or negative binomial counts."""
    if family == "poisson":
        return rng.poisson(trials * rates * rng.gamma(1 / alpha, alpha, len(rates)))
    return rng.binomial(trials, rng.beta(rates * (1 / alpha - 1), (1 - rates) * (1 / alpha - 1)))


@pytest.mark.parametrize(("family", "alpha"), [(BERNOULLI, 0.05), (POISSON, 0.5)])
def test_repeats_of_unequal_trials_show_the_overdispersion(family, alpha, rng):
    index, trials = np.tile(np.arange(6000), 8), rng.integers(20, 200, 48_000)
    events = overdispersed(rng, str(family), rng.uniform(0.05, 0.5, 6000)[index], trials, alpha)
    data = measured(lpa.Samples(lpa.arms.entries(60, 100), index, events / trials))
    assert overdispersion(data, family, trials)[0] == pytest.approx(alpha, rel=0.06)


def test_a_search_of_rates_takes_either_key_and_draws_rates():
    events = counted("bernoulli", np.repeat(np.linspace(-4, -1, 8), 6), 500)
    samples = lpa.Samples(ARMS, SEEN, events[SEEN] / 500)
    belief = lpa.posterior(jax.random.PRNGKey(0), samples, family="bernoulli", trials=np.full(40, 500))
    assert lpa.propose(jax.random.PRNGKey(0), belief, 8)[:2].tolist() == [44, 37]
    assert_array_equal(draws := belief.draw(KEY, 400), belief.draw(jax.random.PRNGKey(0), 400))
    assert_allclose(np.median(draws, axis=0), belief.predict(), rtol=0.05)
    with pytest.raises(ValueError, match="does not apply to clicks"):
        belief.interval(measurement=True)


def test_a_state_is_kept_as_the_factors_of_its_level_and_its_scaled_table(rng):
    rows, columns = (gibbs.Side(rng.normal(size=(3, lines)), None, None) for lines in (4, 5))
    state = rates.State(gibbs.State(rows, columns, np.array([2.0, -3]), None), -1.5, 0.4, 0.1, None)
    left, right, coefficients, _ = once(rates.kept, state)
    a, b = rows.parameters, columns.parameters
    assert_allclose(left.T @ right, -1.5 + 0.4 * (a[0, :, None] + b[0] + a[1:].T @ b[1:]))
    assert_allclose(coefficients, [0.8, -1.2])


def test_a_rate_of_clicks_is_kept_one_rounding_error_below_one():
    data = Events(BERNOULLI, None, None, None, None)
    assert once(rates._below_certainty, data, np.array([0.3, 1])).tolist() == [0.3, 1 - EPS]


def test_the_pilot_is_a_weighted_table_of_standardised_log_rates(rng):
    trials = rng.uniform(5, 50, (3, 4))
    events = rng.poisson(trials * np.exp(rng.normal(size=(3, 4)))).astype(float)

    def started(trials, events):
        cells, first_state = rates.pilot(Events(POISSON, np.ones((3, 4)), trials, events, 0.0))
        return cells, first_state(None)

    (counts, sums, squares, *_), state = once(started, trials, events)
    pooled = (events.sum() + 0.5) / trials.sum()
    eta = np.log((events + 0.5) / (trials + 0.5 / pooled))
    weights = 1 / (1 / state.sites.precision + state.variance)
    assert state.level == pytest.approx(np.average(eta, weights=weights), abs=1e-3)
    centred = state.sites.centre - state.level
    standardised = centred / np.sqrt(np.average(centred**2, weights=weights) + 0.01)
    assert_allclose(counts, weights / weights.mean())
    assert_allclose(sums, counts * standardised)
    assert_allclose(squares, np.sum(counts * standardised**2))
