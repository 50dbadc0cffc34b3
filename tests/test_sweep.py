import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa

KEY = jax.random.key(3)


def test_seed_i_gets_fold_in_whatever_the_memory_and_traces_once():
    traced = []

    def trial(key):
        traced.append(1)
        return jax.random.normal(key, (200,))

    expected = [jax.random.normal(jax.random.fold_in(KEY, i), (200,)) for i in range(23)]
    assert_allclose(lpa.sweep(trial, KEY, 23, memory=1), expected)
    assert len(traced) == 1
    for memory in (50_000, None):
        assert_allclose(lpa.sweep(trial, KEY, 23, memory=memory), expected)
    assert_allclose(lpa.sweep(trial, jax.random.PRNGKey(3), 2), expected[:2])


def test_grid_and_labelled_results():
    grid = {"scale": [1.0, 10.0], "shift": [0, 1, 2]}

    def trial(key, scale, shift):
        return {"draw": scale * jax.random.normal(key) + shift, "pair": jnp.array([scale, shift])}

    results = lpa.sweep(trial, KEY, 4, grid=grid, memory=2000)
    wanted = 10 * float(jax.random.normal(jax.random.fold_in(KEY, 3))) + 2
    assert lpa.to_xarray(results, grid).draw.sel(seed=3, scale=10, shift=2) == pytest.approx(wanted)
    assert lpa.to_pandas(results, grid).loc[3, 10.0, 2].to_dict() == pytest.approx(
        {"draw": wanted, "pair[0]": 10, "pair[1]": 2}
    )


def test_failed_seeds_are_named_and_kept():
    def trial(key):
        u = jax.random.uniform(key)
        return {"value": jnp.where(u < 0.2, jnp.nan, u), "converged": u < 0.8}

    draws = np.array([jax.random.uniform(jax.random.fold_in(KEY, i)) for i in range(12)])
    failed = ", ".join(map(str, np.flatnonzero((draws < 0.2) | (draws >= 0.8))))
    with pytest.warns(RuntimeWarning, match=f"converge: {failed}$"):
        assert np.isnan(lpa.sweep(trial, KEY, 12)["value"]).sum() == np.sum(draws < 0.2)


def test_other_generators_do_not_depend_on_the_batch_size():
    key, trial = jax.random.key(3, impl="rbg"), lambda key: jax.random.normal(key, (200,))
    whole = lpa.sweep(trial, key, 9)
    assert_allclose(lpa.sweep(trial, key, 9, memory=1), whole)
    assert not np.allclose(lpa.sweep(trial, jax.random.key(4, impl="rbg"), 9), whole)
