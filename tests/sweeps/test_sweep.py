"""`sweep`: the seeds, the grid and the size of the batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import _compiler
from lpa_jax.sweeps import batches
from lpa_jax.sweeps.batches import Program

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


def test_results_over_a_grid_are_labelled_by_seed_and_axis():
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


def sorted_draws(key):
    return jnp.sort(jax.random.normal(key, (1000,), jnp.float32))[500]


@pytest.fixture
def launched(monkeypatch):
    """The width of each batch, with the compiler's count of its scratch memory."""
    seen, launch = [], Program.launch

    def watched(program, words, seeds, *rest):
        seen.append((len(seeds), program.memory(len(seeds)).scratch))
        return launch(program, words, seeds, *rest)

    monkeypatch.setattr(Program, "launch", watched)
    return seen


@pytest.mark.parametrize("estimate", [64, 10**6])
def test_the_compilers_count_of_the_memory_corrects_a_wrong_estimate(estimate, launched, monkeypatch):
    monkeypatch.setattr(batches, "lane_bytes", lambda *_: estimate)
    monkeypatch.setattr(_compiler, "on_cpu", lambda: False)
    lpa.sweep(sorted_draws, KEY, 600, memory=10**6)
    assert all(0.6e6 < scratch <= 1e6 for _, scratch in launched)


def test_what_all_seeds_share_does_not_narrow_the_batch(launched):
    lpa.sweep(lambda key: jnp.cumsum(jnp.ones(10**5))[-1] * jax.random.normal(key), KEY, 500, memory=10**7)
    assert [width for width, _ in launched] == [500]


def test_a_device_that_runs_out_of_memory_halves_the_batch_and_loses_nothing(monkeypatch, caplog):
    wanted, launch, widths = lpa.sweep(sorted_draws, KEY, 30), Program.launch, []

    def limited(program, words, seeds, *rest):
        widths.append(len(seeds))
        if len(widths) > 2 and len(seeds) > most:
            raise jax.errors.JaxRuntimeError(message)
        return launch(program, words, seeds, *rest)

    monkeypatch.setattr(Program, "launch", limited)
    monkeypatch.setattr(Program, "widest", lambda *_: 6)
    most, message = 3, "RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes."
    assert_allclose(lpa.sweep(sorted_draws, KEY, 30), wanted)
    assert widths == [6] * 3 + [3] * 8  # the first batch is kept
    assert "going on with 3" in caplog.text
    most = 0
    with pytest.raises(ValueError, match="One seed does not fit"):
        lpa.sweep(sorted_draws, KEY, 30)
    message = "INTERNAL: something else"
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        lpa.sweep(sorted_draws, KEY, 30)


def test_a_second_sweep_compiles_nothing(compilations):
    lpa.sweep(sorted_draws, KEY, 40)
    assert compilations(lambda: lpa.sweep(sorted_draws, jax.random.key(4), 40)) == []
