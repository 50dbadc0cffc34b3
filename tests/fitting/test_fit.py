"""`fit`, against SciPy's least squares and problems whose truth is known."""

import sys

import jax
import numpy as np
import oracles
import pytest
from fit_cases import problem
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import lpa_jax as lpa
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting import factors, refine

KEY = jax.random.key(0)


def test_fit_is_least_squares_at_the_rank_it_finds(recorded):
    arms, theta, index, y = problem(0)
    found, (u, s, vt) = lpa.fit(lpa.Samples(arms, index, y)), np.linalg.svd(theta)

    def matrix(x):
        return x[:6].reshape(3, 2) @ x[6:].reshape(2, 5)

    start = np.r_[(u[:, :2] * s[:2]).ravel(), vt[:2].ravel()]
    best = least_squares(lambda x: np.einsum("kab,ab->k", arms[index], matrix(x)) - y, start, xtol=1e-12)
    assert (found.rank, found.converged, found.shrunk) == (2, True, False)
    cut = found.left * found.singular_values @ found.right.T
    assert_allclose(cut, matrix(best.x), atol=2e-4)
    # It kept 12 parameters and dropped only 3, so a share of those comes back.
    free = np.linalg.lstsq(arms[index].reshape(600, -1), y)[0].reshape(3, 5)
    assert_allclose(found.matrix, cut + 0.9 * (1 - 3 / 12 / 0.4) * (free - cut), atol=1e-8)
    assert not found.left[:, 2:].any() and not found.right[:, 2:].any()
    assert found.noise == pytest.approx(np.sqrt(2 * best.cost / (600 - 12)), rel=1e-5)
    leverage = np.sum(np.linalg.svd(best.jac, full_matrices=False)[0][:, :12] ** 2, axis=1)
    widening = found.standard_error(arms)[index] / (found.noise * np.sqrt(leverage))
    assert widening.min() > 0.99 and widening.mean() < 1.25
    assert lpa.fit(lpa.Samples(arms, index, y), rank=1).rank == 1
    recorded(found.matrix, found.standard_error(arms), rtol=1e-9)


@pytest.mark.full
@pytest.mark.parametrize(("spectrum", "noise"), [((1.0,), 0.3), ((1.0, 0.3), 0.1), ((1.0, 0.04), 0.1)])
def test_fit_is_nearly_as_good_as_if_told_the_rank_and_its_intervals_cover(spectrum, noise):
    errors, covered = [], []
    for seed in range(150):
        arms, theta, index, y = problem(seed, spectrum, noise)
        samples = lpa.Samples(arms, index, y)
        found, free = lpa.fit(samples), np.linalg.lstsq(arms[index].reshape(600, -1), y)[0].reshape(3, 5)
        errors.append(
            [np.linalg.norm(m - theta) for m in (found.matrix, lpa.fit(samples, len(spectrum)).matrix, free)]
        )
        covered.append(
            abs(found.predict(arms) - np.einsum("kab,ab->k", arms, theta)) < 1.96 * found.standard_error(arms)
        )
    ours, told, free = np.mean(errors, axis=0)
    assert ours <= 1.1 * free
    if spectrum[-1] > 0.1:
        assert ours <= 1.15 * told
        assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("n", [600, 14])
def test_a_fit_follows_a_change_of_units(n, recorded):
    arms, _, index, y = problem(1, (1.0,), 0.01, n)
    plain = lpa.fit(lpa.Samples(arms, index, y))
    scaled = lpa.fit(lpa.Samples(arms * 1e-7, index, y * 1e9))
    assert plain.shrunk == (n == 14)
    assert_allclose(scaled.matrix, plain.matrix * 1e16, rtol=1e-4, atol=1e8)
    assert_allclose(scaled.standard_error(arms * 1e-7), plain.standard_error(arms) * 1e9, rtol=1e-4)
    recorded(plain.matrix, plain.noise, plain.standard_error(arms))


def test_noiseless_data_are_fitted_exactly_and_pure_noise_gets_rank_zero():
    arms, theta, index, y = problem(2, noise=0.0)
    exact = lpa.fit(lpa.Samples(arms.astype("float32"), index, y.astype("float32")))
    assert (exact.rank, exact.matrix.dtype) == (2, "float32")
    assert_allclose(exact.matrix, theta, atol=1e-5)
    for response in (np.zeros(600), np.random.default_rng(0).normal(size=600)):
        empty = lpa.fit(lpa.Samples(arms, index, response))
        assert (empty.rank, np.any(empty.matrix)) == (0, False)


@pytest.mark.full
def test_under_vmap_each_lane_takes_its_own_route():
    arms, _, index, y = problem(3)
    indices = np.stack([index, index % 12])
    ys = np.stack([y, y[np.array([np.flatnonzero(index == k)[0] for k in range(12)])][indices[1]] + y / 50])
    batch = jax.jit(jax.vmap(lambda i, y: lpa.fit(lpa.Samples(arms, i, y))))(indices, ys)
    assert batch.shrunk.tolist() == [False, True]
    for lane in range(2):
        assert_allclose(
            batch.matrix[lane], lpa.fit(lpa.Samples(arms, indices[lane], ys[lane])).matrix, atol=1e-5
        )


@pytest.mark.full
def test_robust_fit_wins_under_heavy_tails_and_survives_a_wild_value():
    errors = []
    for seed in range(100):
        arms, theta, index, y = problem(seed, (1.0,), 0.0)
        y = y + 0.1 * np.random.default_rng(seed).standard_t(2.1, 600)
        samples = lpa.Samples(arms, index, y)
        found = lpa.fit(samples, robust=True), lpa.fit(samples), lpa.lowpopart(samples, 0.46, rank=1)
        errors.append([np.linalg.norm(f.matrix - theta) for f in found])
    robust, *others = np.quantile(errors, 0.95, axis=0)
    assert robust < min(others)
    y[0] = 1e9
    assert np.linalg.norm(lpa.fit(lpa.Samples(arms, index, y), robust=True).matrix - theta) < 2 * robust


@pytest.mark.parametrize(("shape", "share"), [((30, 40), 0.4), ((10, 12), 0.7)])
def test_a_partly_filled_table_is_completed_with_honest_errors(shape, share, recorded):
    rng = np.random.default_rng(0)
    theta, arms = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])), lpa.arms.entries(*shape)
    seen = rng.permutation(theta.size)[: int(share * theta.size)]
    response = theta.ravel()[seen] + 0.1 * rng.normal(size=len(seen))
    found = lpa.fit(lpa.Samples(arms, seen, response))
    assert (found.rank, found.shrunk, found.converged) == (2, True, True)
    assert found.noise == pytest.approx(0.1, rel=0.25)
    assert np.sqrt(np.mean((found.matrix - theta) ** 2)) < 0.15
    errors = found.standard_error(arms)
    assert np.mean(abs(found.predict(arms) - theta.ravel()) < 1.96 * errors) > 0.85
    flipped = lpa.Samples(
        lpa.arms.entries(*shape[::-1]), seen % shape[1] * shape[0] + seen // shape[1], response
    )
    assert_allclose(
        lpa.fit(flipped).standard_error(flipped.arms).reshape(shape[::-1]).T.ravel(), errors, rtol=0.1
    )
    assert_allclose(found.standard_error(np.eye(50, theta.size).reshape(50, *shape)), errors[:50])
    recorded(found.matrix, found.noise, errors)


@pytest.mark.skipif(not oracles.BUCHWALD.exists(), reason="the Buchwald-Hartwig table is not distributed")
def test_fit_beats_means_and_neighbours_on_real_yields():
    from sklearn.impute import KNNImputer

    table = lpa.io.read_table(oracles.BUCHWALD).values
    seen = np.random.default_rng(5).random(table.shape) < 0.3
    found = lpa.fit(lpa.Samples(lpa.arms.entries(*table.shape), np.flatnonzero(seen), table[seen]))
    masked = np.ma.array(table, mask=~seen)
    means = masked.mean(1)[:, None] + masked.mean(0).filled(masked.mean()) - masked.mean()
    neighbours = KNNImputer().fit_transform(masked.filled(np.nan).T).T
    ours, *others = (np.std((np.asarray(m) - table)[~seen]) for m in (found.matrix, means, neighbours))
    assert ours < min(others)


def test_the_default_limit_on_the_rank_rises_and_is_flagged_where_it_cannot(monkeypatch):
    rng = np.random.default_rng(0)
    response = np.tile(rng.normal(size=18 * 19), 2) + 1e-3 * rng.normal(size=2 * 18 * 19)
    samples = lpa.Samples(lpa.arms.entries(18, 19), np.tile(np.arange(18 * 19), 2), response)
    found = lpa.fit(samples)
    assert (found.rank, found.converged, found.noise) == (18, True, pytest.approx(1e-3, rel=0.1))
    monkeypatch.setattr(sys.modules["lpa_jax.fitting.fit"], "_LAST_CAP", 16)
    assert lpa.fit(samples).status == lpa.Status.MAX_RANK


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_as_many_samples_as_unknowns_find_the_signal_and_nothing_else(rank):
    errors, ranks = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        table = rng.normal(size=(4, rank)) @ rng.normal(size=(rank, 4))
        found = lpa.fit(
            lpa.Samples(lpa.arms.entries(4, 4), None, table.ravel() + 0.003 * rng.normal(size=16))
        )
        errors.append(np.abs(found.matrix - table).max())
        ranks.append(found.rank)
    assert np.median(ranks) == rank and np.quantile(errors, 0.9) < 0.01


def test_a_direction_is_kept_if_it_gains_two_and_a_half_variances_for_each_parameter():
    rng, index = np.random.default_rng(0), np.repeat(np.arange(12), 50)
    noise = rng.normal(size=(12, 50))
    noise -= noise.mean(axis=1, keepdims=True)
    variance = np.sum(noise**2) / (600 - 12)
    for gain, rank in ((2.3, 1), (2.7, 2)):  # a second direction of a 3×4 matrix has four parameters
        table = np.eye(3, 4) * [[9], [np.sqrt(gain * 4 * variance / 50)], [0]]
        assert (
            lpa.fit(lpa.Samples(lpa.arms.entries(3, 4), index, table.ravel()[index] + noise.ravel())).rank
            == rank
        )


def test_robust_intervals_cover(recorded):
    covered = []
    for seed in range(100):
        arms, theta, index, y = problem(seed, (1.0,), 0.0)
        found = lpa.fit(
            lpa.Samples(arms, index, y + 0.1 * np.random.default_rng(seed).standard_t(3, 600)), robust=True
        )
        covered.append(
            abs(found.predict(arms) - np.einsum("kab,ab->k", arms, theta)) < 1.96 * found.standard_error(arms)
        )
    assert 0.92 <= np.mean(covered) <= 0.98
    recorded(found.matrix, found.noise, found.standard_error(arms), rtol=1e-9)


def test_ending_the_search_early_gives_the_rank_and_the_matrix_of_trying_every_rank():
    """The second singular value lies near the level at which it pays, so the ranks vary."""
    arms = lpa.arms.as_arms(problem(0)[0])

    def both(key):
        theta = lpa.arms.random_theta(key, 3, 5, 3, singular_values=jax.random.uniform(key, (3,)) ** 4)
        samples = lpa.sample(key, arms, np.ones(40), theta, 600, 0.15)
        data = factors.factored(Tally.of_sums(arms, *samples.tally()))
        within = samples.response @ samples.response - data.misfit(0 * theta)[0]
        normal = arms.gram(data.counts)
        best = jax.numpy.linalg.solve(normal, arms.combine(data.sums).T.ravel()).reshape(5, 3).T
        loss = refine.SquaredError(data, within, jax.numpy.int32(600))
        found = [refine.refine(loss, best, 3, False, early) for early in (True, False)]
        return [(each.rank, each.left @ each.right.T) for each in found]

    early, every = jax.jit(lambda keys: jax.lax.map(both, keys))(jax.random.split(KEY, 200))
    assert set(every[0].tolist()) == {0, 1, 2, 3}
    assert early[0].tolist() == every[0].tolist()
    assert_allclose(early[1], every[1], atol=1e-9)
