"""The Gibbs sampler's steps, against their conditional distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lpa_jax.tables import gibbs, kernel
from lpa_jax.tables.cells import Cells
from lpa_jax.tables.features import Span

KEY, RNG = jax.random.key(0), np.random.default_rng(0)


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


def test_a_sides_draw_has_the_conditional_mean_and_covariance():
    other, counts, sums = RNG.normal(size=(3, 5)), RNG.integers(0, 3, (5, 2)) * 1.0, RNG.normal(size=(5, 2))
    side = gibbs.Side(None, RNG.normal(size=(3, 2)), np.array([0.5, 1, 2]))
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
