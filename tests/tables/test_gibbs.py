"""The Gibbs sampler's steps, against their conditional distributions."""

import jax
import numpy as np
import pytest
import scipy.stats
from calls import EPS, once
from numpy.testing import assert_allclose

from lpa_jax.tables import gibbs, kernel
from lpa_jax.tables.cells import Cells
from lpa_jax.tables.features import Span

KEY = jax.random.key(0)


def test_the_kernel_term_under_other_weights_has_its_conditional_distribution(monkeypatch):
    rng = np.random.default_rng(0)
    rows, columns = rng.normal(size=(3, 2)), rng.normal(size=(2, 2))
    (own, weights), sums = rng.uniform(0.5, 2, (2, 3, 2)), rng.normal(size=(3, 2))
    functions = (rows[:, None] * columns).reshape(6, 2)
    term = kernel.Term(rows, columns, *np.linalg.eigh(functions.T * own.ravel() @ functions))
    model = gibbs.Model(Cells(own, sums, None), (Span(rows[:, :0], rows[0, :0]),) * 2, term)
    nothing = [gibbs.Side(np.zeros((2, lines)), None, None) for lines in (3, 2)]
    draw = gibbs.draw_coefficients
    monkeypatch.setattr(gibbs, "draw_coefficients", lambda *given: draw(*given, np.ones(1)))
    monkeypatch.setattr(gibbs, "_sides", lambda *_: (*nothing, None))

    def step(state, key):
        return (state := gibbs.weighted_sweep(key, model, state, weights, sums)), state.coefficients

    draws = jax.lax.scan(
        step, gibbs.State(*nothing, np.zeros(2), np.ones(())), jax.random.split(KEY, 20_000)
    )[1]
    covariance = np.linalg.inv(functions.T * weights.ravel() @ functions + np.eye(2))
    assert_allclose(draws.mean(axis=0), covariance @ functions.T @ sums.ravel(), atol=0.03)
    assert_allclose(np.cov(draws.T), covariance, atol=0.05 * covariance.max())


def test_a_sides_draw_has_the_conditional_mean_and_covariance(rng):
    other, counts, sums = rng.normal(size=(3, 5)), rng.integers(0, 3, (5, 2)) * 1.0, rng.normal(size=(5, 2))
    side = gibbs.Side(None, rng.normal(size=(3, 2)), np.array([0.5, 1, 2]))
    draws, explained = jax.jit(jax.vmap(lambda k: gibbs._draw_side(k, side, other, counts, sums, 0.3)))(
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


def test_coefficients_are_drawn_from_their_mixture_over_the_prior_variances():
    score, information, variances = np.array([2.0, -1, 3]), np.array([4.0, 0.5, 2]), np.array([0.05, 2])
    keys = jax.random.split(KEY, 40_000)
    draws = jax.jit(jax.vmap(lambda key: gibbs.draw_coefficients(key, score, information, variances)))(keys)
    # The maximum-likelihood estimate is Gaussian around zero, with the prior's variance added to its own.
    evidence = scipy.stats.norm(0, np.sqrt(variances[:, None] + 1 / information)).pdf(score / information)
    shares = evidence.prod(axis=1) / evidence.prod(axis=1).sum()
    posterior = 1 / (1 / variances[:, None] + information)
    assert_allclose(np.mean(draws, axis=0), shares @ (posterior * score), atol=0.015)
    assert_allclose(np.mean(draws**2, axis=0), shares @ (posterior + (posterior * score) ** 2), rtol=0.03)


def test_the_chi_square_draws_have_its_quantiles():
    draws = jax.jit(jax.vmap(gibbs._chi_square, (0, None)))(jax.random.split(KEY, 40_000), 9.0)
    levels = [0.05, 0.5, 0.95]
    assert_allclose(np.quantile(draws, levels), scipy.stats.chi2(9).ppf(levels), rtol=0.02)


def test_a_chain_with_features_and_a_kernel_term_finds_the_table_and_the_noise(recorded, rng):
    rows, columns, counts = (
        rng.normal(size=(6, 2)),
        rng.normal(size=(4, 2)),
        1.0 * rng.integers(20, 40, (6, 4)),
    )
    truth = (rows * [0.5, -0.3]) @ columns.T + np.outer(rng.normal(size=6), rng.normal(size=4)) / 2
    # Each measurement counts as a cell, so no cell effect takes a part of the pattern from the factors.
    cells = Cells(counts, counts * truth, np.sum(counts * (truth**2 + 0.09)), measured=counts.sum())
    functions = (rows[:, None] * columns).reshape(24, 2)
    values, vectors = np.linalg.eigh(functions.T * counts.ravel() @ functions)
    term = kernel.Term(rows, columns, values, vectors * np.sign(vectors[0]))
    centred = [each[:, :1] - each[:, 0].mean() for each in (rows, columns)]
    model = gibbs.Model(cells, [Span(each / np.linalg.norm(each), np.array([3.0])) for each in centred], term)

    def step(state, key):
        return (state := gibbs.sweep(key, model, state)), (gibbs.table_of(model, state), state.noise)

    tables, noise = jax.jit(lambda keys: jax.lax.scan(step, gibbs.start(KEY, model, 2), keys)[1])(
        jax.random.split(KEY, 60)
    )
    assert_allclose(np.mean(tables[30:], axis=0), truth, atol=0.08)
    assert np.mean(noise[30:]) == pytest.approx(0.09, rel=0.1)
    recorded(tables, noise)


def test_a_precision_that_rounding_has_made_singular_gives_draws_of_a_finite_variance():
    draws = once(gibbs._draw_gaussian, KEY, np.full((2, 2, 4000), 9.0), np.zeros((2, 4000)))
    assert np.var(draws[1]) == pytest.approx(1 / (16 * EPS * 9), rel=0.1)


def test_an_exact_fit_leaves_the_noise_the_rounding_error_of_the_squares(monkeypatch):
    monkeypatch.setattr(gibbs, "_sides", lambda keys, model, state, *_: (*state[:2], model.cells.squares))
    monkeypatch.setattr(gibbs, "_draw_noise", lambda key, cells, residual, *_: (residual, 0.0))
    model = gibbs.Model(Cells(np.full((2, 3), 4.0), None, np.float64(1e15)), None, None)
    noise = once(lambda key, model: gibbs.sweep(key, model, gibbs.start(key, model, 2)).noise, KEY, model)
    assert noise == pytest.approx(8 * EPS * 1e15)


@pytest.mark.parametrize(("between", "odds"), [(0.5, 0), (2.0, 3)])
def test_repeats_tell_the_noise_from_the_effects_of_cells(between, odds):
    cells = Cells(np.full((100, 200), 3.0), None, None, 0.5 * 40_000, 40_000.0, 20_000.0, 3.0)
    draw = jax.vmap(lambda key: gibbs._draw_noise(key, cells, between * 20_000, 0.01, np.float64(1)))
    found = np.mean(once(draw, jax.random.split(KEY, 50)), axis=1)
    assert_allclose(found, [between, odds], rtol=0.04, atol=0.02)


@pytest.mark.parametrize(("measured", "odds"), [(60.0, 0.05), (600.0, 0.02)])
def test_without_repeats_the_fewer_cells_are_measured_the_more_is_taken_to_hide(measured, odds):
    cells = Cells(np.ones((20, 40)), None, None, measured=measured)
    draw = jax.vmap(lambda key: gibbs._draw_noise(key, cells, measured, 0.0, np.float64(1))[1])
    assert np.median(once(draw, jax.random.split(KEY, 2000))) == pytest.approx(odds, rel=0.15)
