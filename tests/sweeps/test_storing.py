"""`sweep` with static axes, a folder and a progress bar."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planning import files_in, watch_runs

import lpa_jax as lpa
from lpa_jax.sweeps import chunks, keeping, progress
from lpa_jax.sweeps.table import Table

KEY = jax.random.key(3)


def scaled_mean(key, scale=1.0, n=4):
    return scale * jax.random.normal(key, (n,)).mean()


def expected(seeds, **point):
    return [scaled_mean(jax.random.fold_in(KEY, i), **point) for i in range(seeds)]


@pytest.fixture
def runs(monkeypatch):
    return watch_runs(monkeypatch)


def count(runs):
    """The lanes that were computed since the last call."""
    total = sum(map(len, runs))
    runs.clear()
    return total


def test_static_axes_come_after_the_grid_and_take_any_value():
    def trial(key, scale, n, summary):
        return {"found": summary(scale * jax.random.normal(key, (n,)))}

    grid, static = {"scale": [1.0, 2.0]}, {"n": np.array([2, 5, 7]), "summary": [jnp.min, jnp.max]}
    results = lpa.sweep(trial, KEY, 4, grid=grid, static=static)
    assert results["found"].shape == (4, 2, 3, 2)
    wanted = 2 * float(jax.random.normal(jax.random.fold_in(KEY, 3), (5,)).max())
    assert lpa.to_pandas(results, grid, static).found[3, 2.0, 5, "max"] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"static": {"n": [2, 3]}}, r"\[2\] at \{'n': 2\}, but .*\[3\] at \{'n': 3\}"),
        ({"static": {"n": 3}}, "list of one or more values"),
        ({"static": {"n": "abc"}}, "list of one or more values"),
        ({"static": {"n": [2]}, "grid": {"n": [2]}}, "in both"),
        ({"static": {"n": [2]}, "progress": "yes"}, "True, False or None"),
    ],
)
def test_a_refused_sweep_names_the_cause_and_writes_nothing(more, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        lpa.sweep(lambda key, n: jnp.zeros(n), KEY, 2, out=tmp_path / "out", **more)
    assert not files_in(tmp_path)


@pytest.mark.parametrize(("seeds", "message"), [(2**31, "the limit is"), (10**9, "4,000,000 GB")])
def test_too_many_seeds_are_refused_before_anything_is_written(seeds, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        lpa.sweep(lambda key: jnp.zeros(10**6, "float32"), KEY, seeds, out=tmp_path / "out")
    assert not files_in(tmp_path)


def test_only_new_seeds_and_points_run(runs, tmp_path):
    lpa.sweep(scaled_mean, KEY, 5, grid={"scale": [1.0, 3.0]}, static={"n": [4]}, out=tmp_path)
    assert count(runs) == 10
    axes = {"grid": {"scale": [3.0, 2.0, 1.0, 3.0]}, "static": {"n": [6, 4]}}
    found = lpa.sweep(scaled_mean, KEY, 7, **axes, out=tmp_path)
    assert count(runs) == 7 * 4 * 2 - 5 * 3
    assert_allclose(found, lpa.sweep(scaled_mean, KEY, 7, **axes), rtol=1e-12)
    assert_allclose(found[:, 1, 0], expected(7, scale=2.0, n=6))
    count(runs)
    assert_array_equal(lpa.sweep(scaled_mean, KEY, 3, **axes, out=tmp_path), found[:3])
    assert count(runs) == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_sweep_that_is_interrupted_anywhere_loses_no_batch(seed, runs, tmp_path, monkeypatch):
    seeds, points, batches = np.random.default_rng(seed).integers([3, 2, 1], [9, 5, 6]).tolist()
    grid, take = {"scale": np.arange(1.0, points + 1)}, Table.take_batch

    def interrupted(*given):
        if len(runs) == batches:
            raise KeyboardInterrupt
        return take(*given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Table, "take_batch", interrupted)
        lpa.sweep(scaled_mean, KEY, seeds, grid=grid, out=tmp_path, memory=1)
    found = lpa.sweep(scaled_mean, KEY, seeds, grid=grid, out=tmp_path, memory=1)
    assert count(runs) == seeds * points
    assert_allclose(found, np.outer(expected(seeds), grid["scale"]))


def test_long_work_comes_in_several_batches(runs):
    bandit = lpa.Bandit(lpa.arms.entries(1, 2), jnp.array([[0.0, 1.0]]))
    lpa.sweep(lambda key: lpa.simulate(key, lpa.policies.uniform(), bandit, 9).regret, KEY, 64)
    assert list(map(len, runs)) == [16] * 4


def jitted_with(table):
    return jax.jit(lambda x: x + table[1])


CHANGES = {
    "an operation": lambda new: lambda x: jnp.sin(x) if new else jnp.cos(x),
    "a number": lambda new: lambda x: x * (1 + new * 1e-9),
    "a parameter": lambda new: lambda x: x ** (2 + new),
    "the order of two arguments": lambda new: lambda x: (x - x * x) if new else (x * x - x),
    "an array": lambda new: lambda x: x + (np.arange(5000) * (np.arange(5000) != 2500 * new) * x).sum(),
    "an array in a jit": lambda new: jitted_with(jnp.array([0.0, new])),
    "a side": lambda new: lambda x: x + jnp.searchsorted(x[None], x, "right" if new else "left"),
    "a custom derivative's function": lambda new: with_derivative(lambda x: x + new),
    "an update in place": lambda new: added_in_place(new),
    "a checkpoint": lambda new: jax.checkpoint(lambda x: x + new),
    "a loop's body": lambda new: lambda x: jax.lax.fori_loop(0, 3, lambda i, x: x + new, x),
    "a branch": lambda new: lambda x: jax.lax.cond(x > -9, lambda: x + new, lambda: x),
    "a callback": lambda new: lambda x: jax.pure_callback(lambda x: x + new, x, x, vmap_method="sequential"),
    "a batching rule": lambda new: with_rule(lambda x: x + new),
}


def with_derivative(primal):
    function = jax.custom_vjp(primal)
    function.defvjp(lambda x: (primal(x), None), lambda _, cotangent: (cotangent,))
    return function


def added_in_place(which):
    def function(x):
        references = jax.new_ref(x), jax.new_ref(x)
        jax.ref.addupdate(references[which], (), x)
        return references[0][...] - references[1][...]

    return function


def with_rule(batched):
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda size, is_batched, x: (batched(x), True))
    return function


@pytest.mark.filterwarnings("ignore:The trial has a callback")
@pytest.mark.parametrize("change", CHANGES)
def test_edited_code_or_data_never_gets_the_old_seeds(change, tmp_path):
    def swept(new, seeds, **more):
        return lpa.sweep(lambda key: CHANGES[change](new)(jax.random.normal(key)), KEY, seeds, **more)

    old = swept(0, 3, out=tmp_path)
    assert_array_equal(swept(1, 6, out=tmp_path)[:3], swept(1, 3))
    assert (swept(1, 3) != old).all()


def test_another_key_or_version_is_computed_again_and_the_old_results_stay(
    runs, tmp_path, monkeypatch, caplog
):
    lpa.sweep(scaled_mean, KEY, 3, out=tmp_path)
    lpa.sweep(scaled_mean, jax.random.key(4), 3, out=tmp_path)
    assert "other code, data or keys" in caplog.text
    with monkeypatch.context() as patch:
        patch.setattr("lpa_jax._fingerprint.__version__", "9.0")
        lpa.sweep(scaled_mean, KEY, 3, out=tmp_path)
    assert count(runs) == 9
    lpa.sweep(lambda renamed: scaled_mean(renamed), KEY, 3, out=tmp_path)
    assert count(runs) == 0


def test_a_callback_is_warned_of_unless_it_only_prints(runs, tmp_path):
    def printing(key):
        jax.debug.callback(lambda x: None, draw := jax.random.normal(key))
        return draw

    for _ in range(2):
        lpa.sweep(printing, KEY, 3, out=tmp_path)
    assert count(runs) == 3
    with pytest.warns(RuntimeWarning, match="never used again") as warned:
        lpa.sweep(lambda key: CHANGES["a callback"](0)(printing(key)), KEY, 3, out=tmp_path)
    assert warned[0].filename == __file__


def test_another_process_finds_the_stored_seeds(tmp_path):
    code = (
        "import sys, jax, lpa_jax as lpa; arms = lpa.arms.entries(2, 3)\n"
        "def trial(key):\n"
        "    samples = lpa.sample(key, arms, [1] * 6, lpa.arms.random_theta(key, 2, 3), 50)\n"
        "    return lpa.lowpopart(samples, 1.0, pilot_error=1.0).matrix\n"
        "lpa.sweep(trial, jax.random.key(0), 4, out=sys.argv[1])"
    )
    for number in "12":
        environment = os.environ | {"PYTHONHASHSEED": number, "JAX_NUM_CPU_DEVICES": number}
        subprocess.run([sys.executable, "-c", code, tmp_path], check=True, env=environment)
        assert len(chunks.chunk_files(tmp_path)) == 1


def test_every_dtype_and_the_failures_come_back_from_the_folder(runs, tmp_path):
    def trial(key):
        u = jax.random.uniform(key)
        return {
            "half": u.astype(jnp.bfloat16),
            "complex": u * 1j,
            "none": jnp.zeros((0, 2)),
            "converged": u < 0.5,
        }

    with pytest.warns(RuntimeWarning, match="did not converge") as warned:
        first, second = (lpa.sweep(trial, KEY, 8, out=tmp_path) for _ in range(2))
    assert count(runs) == 8 and str(warned[0].message) == str(warned[1].message)
    for name, leaf in first.items():
        assert (leaf.dtype, leaf.tobytes()) == (second[name].dtype, second[name].tobytes())


def test_a_damaged_chunk_is_set_aside_and_computed_again(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "_STORE_EVERY", 0)
    lpa.sweep(scaled_mean, KEY, 4, out=tmp_path, memory=1)
    chunk = chunks.chunk_files(tmp_path)[1]
    chunk.write_bytes(chunk.read_bytes()[:-40])
    assert_allclose(lpa.sweep(scaled_mean, KEY, 4, out=tmp_path), expected(4))
    assert runs[4:] == [[1]] and chunk.with_suffix(".damaged").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "", "other files"),
        ("sweep.json", "[", "damaged"),
        ("sweep.json", '{"format": 99}', "upgrade"),
    ],
)
def test_a_folder_that_is_not_a_sweeps_is_left_alone(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        lpa.sweep(scaled_mean, KEY, 2, out=tmp_path)
    assert files_in(tmp_path) == {tmp_path / name: text.encode()}


@pytest.mark.parametrize(
    ("shown", "in_a_notebook", "long", "appears"),
    [
        (True, False, False, True),
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (False, True, True, False),
    ],
)
def test_a_bar_appears_on_request_or_on_long_work_that_is_watched(
    shown, in_a_notebook, long, appears, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "_LONG_SECONDS", 0 if long else 1000)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if in_a_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    lpa.sweep(scaled_mean, KEY, 5, static={"n": [2, 3]}, progress=shown)
    assert ("/10" in capsys.readouterr().err) == appears
