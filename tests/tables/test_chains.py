"""Whether chains agree."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose, assert_array_equal

from lpa_jax.tables import chains, gibbs
from lpa_jax.tables.cells import Cells

KEY = jax.random.key(0)


def test_chains_that_stand_apart_do_not_agree(rng):
    values = rng.normal(size=(4, 1000, 2)) + np.outer([0, 0, 2, 2], [0, 1])[:, None]
    assert_allclose(chains.split_r_hat(values), [1, np.sqrt(1 + 8 / 7)], rtol=0.03)


def test_split_r_hat_is_the_formula_of_gelman_and_rubin(rng):
    values = rng.normal(size=(3, 8, 2))
    halves = np.concatenate([values[:, :4], values[:, 4:]])
    within, between = halves.var(axis=1, ddof=1).mean(axis=0), 4 * halves.mean(axis=1).var(axis=0, ddof=1)
    assert_allclose(once(chains.split_r_hat, values), np.sqrt((3 * within + between) / 4 / within))


def counted_sweeps(agree_after):
    """The sweeps at which states are kept, and whether the chains agree, as they do after so many sweeps."""
    model = gibbs.Model(Cells(np.ones((2, 3)), None, None), None, None)

    def drawn(history, _):
        apart = (history[0][0] < agree_after) * (jnp.arange(400) // 100)
        values = jax.random.normal(KEY, (400, 9)) + apart[:, None]
        return SimpleNamespace(at=lambda _: values), history[0]

    def run(key):
        (_, sweeps), agree = chains._run_until_agreed(
            key, model, lambda _: jnp.zeros(()), lambda _, n: n + 1, lambda n: (n,), drawn
        )
        return sweeps, agree

    return once(run, KEY)


@pytest.mark.parametrize(("limit", "thinning"), [(7, 2), (6, 1)])
def test_each_chain_keeps_a_hundred_states_after_fifty_and_a_large_table_is_not_thinned(
    limit, thinning, monkeypatch
):
    monkeypatch.setattr(chains, "_UNTHINNED_CELLS", limit)
    assert_array_equal(counted_sweeps(0)[0], np.tile(thinning * np.arange(51, 151), 4))


@pytest.mark.parametrize(("agree_after", "lengths", "agree"), [(1000, 7, True), (np.inf, 63, False)])
def test_chains_that_disagree_run_on_in_rounds_of_twice_the_length_up_to_a_limit(agree_after, lengths, agree):
    sweeps, agreed = counted_sweeps(agree_after)
    assert (sweeps[-1], agreed) == (300 * lengths, agree)
