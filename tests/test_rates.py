"""Tables of clicks, counts and mixed scales: in any unit and order, modest, and with honest intervals.

All tables have one shape, so that they share their programs.
"""

import json
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit

import lpa_jax as lpa
from lpa_jax.fitting.fit import fit_trials
from lpa_jax.tables import gibbs, kernel
from lpa_jax.tables.cells import Cells, cells_of
from lpa_jax.tables.features import Span

KEY, SHAPE, CELLS = jax.random.key(0), (8, 6), np.arange(48)
ARMS, SEEN = lpa.arms.entries(*SHAPE), np.delete(CELLS, [1, 8, 15, 22, 29, 30, 37, 44])
MEAN = {"bernoulli": expit, "poisson": np.exp}
COLUMNS = "--columns", "ad,slot,hits"
both = pytest.mark.parametrize("family", MEAN)


def pattern(seed):
    rng = np.random.default_rng(seed)
    return np.outer(rng.normal(size=8), rng.normal(size=6)).ravel()


def counted(family, eta, trials, seed=0):
    rng, rates = np.random.default_rng(seed), MEAN[family](eta)
    return rng.binomial(trials, rates) if family == "bernoulli" else rng.poisson(trials * rates)


def estimated(estimator, family, events, trials, seen=SEEN, **more):
    trials = np.broadcast_to(trials, 48)[seen]
    samples = lpa.Samples(ARMS, seen, events[seen] / trials)
    return lpa.estimate(samples, estimator, family=family, trials=trials, **more)


def write(values, trials=None, order=CELLS, name="t.csv"):
    table = pandas.DataFrame({"ad": [f"a{k // 6}" for k in CELLS], "slot": [f"s{k % 6}" for k in CELLS]})
    table = table.assign(hits=np.where(np.isin(CELLS, SEEN), values, np.nan))
    (table if trials is None else table.assign(views=trials)).iloc[order].to_csv(name, index=False)


def by_cell(listed):
    cells = {6 * int(each["row"][1:]) + int(each["column"][1:]): each for each in listed}
    return np.array([[cells[k][name] for name in ("value", "low", "high")] for k in sorted(cells)]).T


@both
def test_a_well_measured_cell_has_the_interval_of_its_own_count(family):
    events = counted(family, np.random.default_rng(0).normal(size=48) - 3, 20_000)
    found, own = estimated("posterior", family, events, 20_000), events[SEEN] + 0.5
    exact = (
        scipy.stats.beta(own, 20_001 - own)
        if family == "bernoulli"
        else scipy.stats.gamma(own, 0, 1 / 20_000)
    )
    for got, level in zip((found.values, *found.interval), (0.5, 0.025, 0.975), strict=True):
        assert np.abs((got[SEEN] - exact.ppf(level)) / exact.std()).max() < 0.5
    assert found.converged


@both
@pytest.mark.parametrize("estimator", ["posterior", "fit"])
def test_intervals_cover_weak_and_partly_filled_tables(family, estimator):
    covered = []
    for seed in range(12):
        eta = 0.5 * pattern(seed) - 3
        events, rates = counted(family, eta, 100, seed), MEAN[family](eta)
        if family == "bernoulli":
            low, high = estimated(estimator, family, events, 100).interval
        else:  # as plain counts
            low, high = np.divide(
                lpa.estimate(lpa.Samples(ARMS, SEEN, events[SEEN], family=family), estimator).interval, 100
            )
        covered.append((low <= rates) & (rates <= high))
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("estimator", [None, "fit"])
def test_rare_clicks_get_the_pooled_rate_whether_or_not_a_cell_is_blank(estimator):
    for seed in range(2):
        events = counted("bernoulli", np.full(48, logit(0.005)), 300, seed)
        for seen in (CELLS, SEEN):
            found = estimated(estimator, "bernoulli", events, 300, seen)
            assert_allclose(found.values, (events[seen].sum() + 0.5) / (300 * len(seen) + 1), rtol=1e-6)
            assert "no more than chance" in found.notes[0]


def test_the_pooled_rate_has_its_own_derivative():
    events = counted("bernoulli", np.full(48, -3.0), 300)

    def rate(shares):
        samples = lpa.Samples(ARMS, None, 0 * shares, family="bernoulli")
        samples = jax.tree.map(lambda leaf: shares if leaf is samples.response else leaf, samples)
        return fit_trials(samples, np.full(48, 300.0), None, False, None).predict(ARMS)[7]

    assert_allclose(jax.jvp(rate, (events / 300,), (np.ones(48),))[1], 48 * 300 / (48 * 300 + 1))


@pytest.mark.parametrize(
    ("strength", "more"), [(0.1, {}), (1.0, {}), (0.1, {"estimator": "fit"}), (1.0, {"rank": 1})]
)
def test_a_rate_scales_with_the_unit_of_exposure_and_nothing_else(strength, more):
    hours = np.random.default_rng(1).uniform(100, 400, 48)
    events, more = counted("poisson", strength * pattern(1) - 2, hours), {"estimator": None} | more
    plain = estimated(family="poisson", events=events, trials=hours, **more)
    unit = 1e-12 if strength < 1 else 3e4
    other = estimated(family="poisson", events=events, trials=unit * hours, **more)
    assert_allclose(unit * np.r_[other.values, *other.interval], np.r_[plain.values, *plain.interval], 1e-3)
    assert_allclose(other.matrix.ravel(), np.log(other.values), atol=1e-9)
    assert other.rank == plain.rank


def test_a_free_level_finds_a_pattern_of_the_given_rank():
    eta = pattern(2) + 1.5
    found = estimated("fit", "poisson", counted("poisson", eta, 1e5), 1e5, CELLS, rank=1)
    assert_allclose(found.values, np.exp(eta), rtol=0.02)


@both
@pytest.mark.parametrize("estimator", ["posterior", "fit"])
def test_neither_order_nor_splitting_the_trials_changes_an_estimate(family, estimator):
    first, second = (counted(family, pattern(3) - 1, 100, seed) for seed in (0, 1))
    whole = estimated(estimator, family, first + second, 200)
    order = np.random.default_rng(0).permutation(80)
    halves = lpa.Samples(ARMS, np.tile(SEEN, 2)[order], np.r_[first[SEEN], second[SEEN]][order] / 100)
    split = lpa.estimate(halves, estimator, family=family, trials=np.full(80, 100), key=jax.random.PRNGKey(0))
    assert_allclose(split.values, whole.values, rtol=1e-4)


def test_swapping_clicks_and_misses_mirrors_the_rates():
    events = counted("bernoulli", pattern(4) - 1, 200)
    hits, misses = (estimated("fit", "bernoulli", each, 200) for each in (events, 200 - events))
    assert_allclose(hits.values, 1 - misses.values, atol=1e-4)


def test_a_search_of_rates_takes_either_key_and_draws_rates():
    events = counted("bernoulli", np.repeat(np.linspace(-4, -1, 8), 6), 500)
    samples = lpa.Samples(ARMS, SEEN, events[SEEN] / 500)
    belief = lpa.posterior(jax.random.PRNGKey(0), samples, family="bernoulli", trials=np.full(40, 500))
    assert lpa.propose(jax.random.PRNGKey(0), belief, 8)[:2].tolist() == [44, 37]
    assert_array_equal(draws := belief.draw(KEY, 400), belief.draw(jax.random.PRNGKey(0), 400))
    assert_allclose(np.median(draws, axis=0), belief.predict(), rtol=0.05)
    with pytest.raises(ValueError, match="does not apply to clicks"):
        belief.interval(measurement=True)


def test_the_kernel_term_under_other_weights_has_its_conditional_distribution(monkeypatch):
    rng = np.random.default_rng(0)
    rows, columns = rng.normal(size=(3, 2)), rng.normal(size=(2, 2))
    (own, weights), sums = rng.uniform(0.5, 2, (2, 3, 2)), rng.normal(size=(3, 2))
    functions = (rows[:, None] * columns).reshape(6, 2)
    term = kernel.Term(rows, columns, *np.linalg.eigh(functions.T * own.ravel() @ functions))
    model = gibbs.Model(Cells(own, sums, None), (Span(rows[:, :0], rows[0, :0]),) * 2, term)
    nothing = [gibbs.Side(np.zeros((2, lines)), None, None) for lines in (3, 2)]
    shrunk = gibbs.shrunk
    monkeypatch.setattr(gibbs, "shrunk", lambda *given: shrunk(*given, np.ones(1)))
    monkeypatch.setattr(gibbs, "_sides", lambda *_: (*nothing, None))

    def step(state, key):
        return (state := gibbs.weighted_sweep(key, model, state, weights, sums)), state.coefficients

    draws = jax.lax.scan(
        step, gibbs.State(*nothing, np.zeros(2), np.ones(())), jax.random.split(KEY, 20_000)
    )[1]
    covariance = np.linalg.inv(functions.T * weights.ravel() @ functions + np.eye(2))
    assert_allclose(draws.mean(axis=0), covariance @ functions.T @ sums.ravel(), atol=0.03)
    assert_allclose(np.cov(draws.T), covariance, atol=0.05 * covariance.max())


SCORES = 0.2 + 0.6 * np.outer(np.linspace(0.2, 1, 8), [0.5, 1, 0.8, 0.6, 0.9, 0.7]).ravel()
NOISY = SCORES + 0.005 * np.random.default_rng(0).normal(size=48)
IN_ROW, IN_COLUMN = CELLS // 6 == 3, CELLS % 6 == 5
UNITS = {
    "a large column": np.where(IN_COLUMN, 1e5, 1),
    "a small column": np.where(IN_COLUMN, 1e-5, 1),
    "a large row": np.where(IN_ROW, 1e4, 1),
    "both": np.where(IN_ROW, 1e4, 1) * np.where(IN_COLUMN, 1e3, 1),
    "each column its own": 100.0 ** (CELLS % 6),
}


@pytest.mark.parametrize("case", UNITS)
def test_lines_on_different_scales_do_not_ruin_each_other(case):
    belief = lpa.posterior(KEY, lpa.Samples(ARMS, SEEN, (UNITS[case] * NOISY)[SEEN]))
    errors = np.abs(belief.matrix.ravel() / UNITS[case] - SCORES)
    assert errors.mean() < 0.02 and np.quantile(errors, 0.9) < 0.05


def test_a_line_that_stays_near_zero_among_others_that_come_as_near_keeps_the_common_unit():
    yields = np.random.default_rng(0).uniform(size=(30, 40)) ** 4 * 100
    yields[0] = np.random.default_rng(1).uniform(0, 1, 40)
    assert not np.ptp(cells_of(lpa.Samples(lpa.arms.entries(30, 40), None, yields.ravel()))[1].unit)


@pytest.mark.parametrize("line", ["large", "small", "faint"])
def test_fit_gives_a_line_in_another_unit_its_own_noise_and_a_faint_one_the_common_noise(line):
    truth = np.where(IN_COLUMN, 1e5 if line == "large" else 1e-6, 1) * pattern(6)
    noise = 0.002 * np.where(IN_COLUMN, {"large": 1e5, "small": 1e-6, "faint": 1}[line], 1)
    values = truth + noise * np.random.default_rng(0).normal(size=48)
    found = lpa.estimate(lpa.Samples(ARMS, SEEN, values[SEEN]), "fit")
    widths = (found.interval[1] - found.interval[0]) / noise
    assert found.rank == 1 and 0.5 < np.median(widths[IN_COLUMN]) < 8
    assert bool(found.notes) == (line != "faint")


def test_repeats_in_different_units_are_modelled_by_estimate_and_warned_of_by_fit():
    index, units = np.tile(CELLS, 3), UNITS["a large column"]
    samples = lpa.Samples(
        ARMS, index, (units * SCORES)[index] * np.random.default_rng(0).normal(1, 0.01, 144)
    )
    found = lpa.estimate(samples)
    assert_allclose(found.values / units, SCORES, atol=0.015)
    assert "different scales" in found.notes[0]
    with pytest.warns(UserWarning, match="Use lpa.estimate"):
        lpa.fit(samples)


@pytest.mark.parametrize("estimator", ["posterior", "fit"])
@pytest.mark.parametrize("level", [50.0, 0.0, -1e-9])
def test_equal_values_give_no_differences(level, estimator):
    found = lpa.estimate(lpa.Samples(ARMS, SEEN, np.full(40, level)), estimator)
    assert np.all(np.r_[found.values, *found.interval] == level) and found.noise == 0
    assert "Nothing varies" in found.notes[0]


@pytest.mark.parametrize("family", ["gaussian", *MEAN])
@pytest.mark.parametrize("line", ["next --batch 8", "estimate --top 48 --estimator posterior"])
def test_a_command_follows_a_change_of_unit_and_ignores_the_order_of_lines(line, family, command):
    flags = *line.split(), "t.csv", *COLUMNS, "--json", "--family", family
    flags += ("--trials", "views") * (family != "gaussian")

    def answer(*table, **order):
        write(*table, **order)
        printed = json.loads(command(*flags))
        return by_cell(printed.get("batch") or printed["best"])

    if family == "gaussian":
        table, moved, back = (NOISY,), (7e3 - 1e-2 + 250 * NOISY,), lambda y: (y - 7e3 + 1e-2) / 250
    else:
        table, unit = (counted(family, pattern(5) - 1, 300), 300), 1e-6 if family == "poisson" else 1
        moved, back = (table[0], 300 * unit), lambda rate: rate * unit
    plain = answer(*table)
    assert_allclose(back(answer(*moved)), plain, rtol=1e-3)
    # Other labels come first, so the chains differ by their own error.
    shuffled = answer(*table, order=np.random.default_rng(0).permutation(48))
    assert np.abs((shuffled[0] - plain[0]) / (plain[2] - plain[1])).max() < 0.15


def test_next_ranks_by_rates_writes_a_sheet_with_trials_and_awaits_it(command, monkeypatch):
    rates, views = np.repeat(np.geomspace(0.01, 0.1, 8), 6), np.repeat(np.geomspace(5e4, 500, 8).round(), 6)
    write(np.round(rates * views), views)
    line, drawn = ("next", "t.csv", *COLUMNS, "--trials", "views", "--json", "--batch"), []
    monkeypatch.setattr("lpa_jax.plots.save", lambda figure, path: drawn.append(figure.axes[0].images[0]))
    batch = json.loads(command(*line, 8, "--out", "all.csv", "--plot", "p.png"))["batch"]
    assert (batch[0]["row"], batch[-1]["row"]) == ("a7", "a0")
    assert batch[0]["low"] < 0.1 < batch[0]["high"]
    command("estimate", *line[1:6], "--family", "bernoulli", "--plot", "p.png")
    assert len(drawn) == 2
    for image in drawn:
        assert_allclose(image.get_array().ravel()[SEEN], rates[SEEN], rtol=0.15)

    sheet = Path("all.csv").read_text("utf-8-sig").splitlines()
    assert sheet[:2] == ["ad,slot,views,hits", "a7,s2,,"]
    Path("out.csv").write_text("\n".join([sheet[0], "a7,s2,100,9", *sheet[2:5]]))
    assert "only 4 cells are free" in command(*line, 8, "out.csv", fails=True)
    monkeypatch.setattr("lpa_jax.cli.next._proposed", lambda *given: (np.flatnonzero(given[5]), [{}] * 4))
    later = json.loads(command(*line, 4, "out.csv"))["batch"]
    assert {each["row"] + each["column"] for each in later} == {
        each["row"] + each["column"] for each in batch[4:]
    }
    assert "3 cells are blank in a later sheet" in command.notes
