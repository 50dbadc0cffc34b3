"""The stored draws, and the choices that are made from them, against tables written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose

from lpa_jax.tables import propose
from lpa_jax.tables.belief import Posterior, comparable
from lpa_jax.tables.draws import CellEffects, Draws, some_draws
from lpa_jax.tables.rates import Sites
from lpa_jax.tables.scales import Scales

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
LEFT, RIGHT, COEFFICIENTS = RNG.normal(size=(9, 2, 4)), RNG.normal(size=(9, 2, 5)), RNG.normal(size=(9, 3))
FUNCTIONS = RNG.normal(size=(4, 3)), RNG.normal(size=(5, 3))
DRAWS = Draws(LEFT, RIGHT, COEFFICIENTS, FUNCTIONS)
TABLES = LEFT.mT @ RIGHT + np.einsum("st,it,jt->sij", COEFFICIENTS, *FUNCTIONS)


def belief_on(level, unit):
    return Posterior(level, None, None, np.zeros((4, 5)), DRAWS, Scales(level, unit), np.float64(0.4))


def test_the_moments_and_the_cells_are_those_of_the_tables():
    mean, variance, cells = once(
        lambda draws: (draws.mean(), draws.variance(draws.mean()), draws.at(jnp.arange(20))), DRAWS
    )
    assert_allclose([mean, variance], [TABLES.mean(axis=0), TABLES.var(axis=0, ddof=1)])
    assert_allclose(cells, TABLES.reshape(9, 20))


def test_the_mean_averages_the_cell_effects_exactly(rng):
    sites, variances = Sites(rng.uniform(1, 9, (4, 5)), rng.normal(size=(4, 5))), rng.random(9)
    draws = Draws(LEFT, RIGHT, COEFFICIENTS, FUNCTIONS, CellEffects(sites, variances, np.uint32([1, 2])))
    prior = 1 / variances[:, None, None]
    expected = (prior * TABLES + sites.precision * sites.centre) / (prior + sites.precision)
    assert_allclose(once(Draws.mean, draws), expected.mean(axis=0))


def test_cells_on_different_scales_compare_in_the_units_of_the_smallest(rng):
    level, unit = rng.normal(size=(4, 5)), np.tile([7, 0.02, 300, 7, 7], (4, 1))
    found = once(comparable, belief_on(level, unit), TABLES[0])
    assert_allclose(found, (level + unit * TABLES[0] - level[0, 1]) / 0.02)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_search_takes_the_best_free_cell_of_each_draw_shrunk_to_three_tenths(sign):
    def search(key, belief):
        return propose._best(key, belief, jnp.ones(20, int), sign, 12), some_draws(key, DRAWS, 12)

    (chosen, numbers), free = once(search, KEY, belief_on(np.zeros((4, 5)), np.ones((4, 5)))), list(range(20))
    for cell, number in zip(chosen, numbers, strict=True):
        scores = sign * (0.7 * TABLES.mean(axis=0) + 0.3 * TABLES[number]).ravel()
        assert cell == free.pop(np.argmax(scores[free]))


def test_a_map_of_a_large_table_weighs_a_pool_in_which_every_free_cell_comes_first(monkeypatch):
    monkeypatch.setattr(propose, "_MAX_POOL", 6)
    priority = 1 + (np.arange(20) % 4 == 1)
    chosen = once(
        lambda key: propose._map(
            key, jax.tree.map(jnp.asarray, DRAWS), jnp.array(0.4), jnp.asarray(priority), 5
        ),
        KEY,
    )
    assert sorted(chosen) == [1, 5, 9, 13, 17]
