"""Studies over several axes, and the batches in which they run."""

import threading
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planning import schedule_of, watch_runs
from scipy import stats

import lpa_jax as lpa
from lpa_jax import _checks, _compiler, _machine
from lpa_jax.studies import batching
from lpa_jax.sweeps import launches, loop
from lpa_jax.sweeps.batches import Memory, Program
from lpa_jax.sweeps.table import Table

OWN = """
import jax.numpy as jnp
import lpa_jax as lpa

def shrunk_means(samples, keep=1.0):
    counts, sums = samples.tally()
    return keep * samples.arms.combine(sums / jnp.maximum(counts, 1))

def diagonal(key, second):
    return lpa.arms.entries(2, 3), jnp.array([[4.0, 0, 0], [0, second, 0]])
"""
GRID = """
seeds = 6
record = ["frobenius", "operator", "rank"]
quantiles = [0.5]
[problem]
arms = "grid_methods:diagonal"
options = { second = 1.0 }
[grid]
samples = [200, 400]
noise = [0.0, 0.5]
second = [0.0, 3.0]
[[methods]]
name = "means"
design = "uniform"
estimator = "grid_methods:shrunk_means"
[[methods]]
name = "shrunk"
design = "uniform"
estimator = "grid_methods:shrunk_means"
grid = { keep = [0.25, 0.5] }
"""
OFUL = """
seeds = 2
[problem]
arms = "entries"
shape = [2, 3]
[grid]
horizon = [300, 500]
noise = [0.1, 1.0]
singular_values = [1.0, 2.0]
[[methods]]
name = "OFUL"
policy = "oful"
grid = { delta = [0.01, 0.5], ridge = [0.1, 1, 10] }
"""

DESIGN = {"problem": {"arms": "entries", "shape": [2, 2]}, "methods": [{"name": "B"}]}


@pytest.fixture
def results(command):
    Path("grid_methods.py").write_text(OWN)
    Path("grid.toml").write_text(GRID)
    assert "noise = 0.5, second = 3" in command("run", "grid.toml", "--out", "out")
    return lpa.load_results("out")


@pytest.mark.renders
def test_every_axis_and_measure_has_its_closed_form(results):
    assert results.value.dims == ("seed", "method", "x", "noise", "second", "keep")
    exact = results.sel({"method": "shrunk", "samples": 400, "noise": 0.0, "seed": 4})
    lost = np.array([0.75, 0.5])
    assert_allclose(exact.value, np.outer([4, 7], lost), rtol=1e-5)
    assert_allclose(exact.frobenius, np.outer([4, 5], lost), rtol=1e-5)
    assert_allclose(exact.operator, np.outer([4, 4], lost), rtol=1e-5)
    assert_array_equal(exact.estimated_rank, [[1, 1], [2, 2]])
    summary = pandas.read_csv("out/summary.csv")
    assert list(summary) == ["method", "x", "mean", "sd", "seeds", "noise", "second", "keep"]
    assert len(summary) == 8 * 3
    cell = "method == 'means' and x == 200 and noise == 0.5 and second == 3"
    noisy = results.sel({"method": "means", "x": 200, "noise": 0.5, "second": 3, "keep": 0.5})
    median = pandas.read_csv("out/measures.csv").query(f"{cell} and measure == 'operator'").q50.item()
    assert median == pytest.approx(np.median(noisy.operator))


def test_paired_differences_are_those_of_a_paired_t_test(results, command):
    assert "mean difference from means" in command("report", "out", "--against", "means")
    row = pandas.read_csv("out/paired.csv").query("x == 200 and noise == 0.5 and second == 3 and keep == 0.5")
    plain, shrunk = results.value.sel(x=200, noise=0.5, second=3, keep=0.5).values.T
    interval = stats.ttest_rel(shrunk, plain).confidence_interval()
    assert_allclose(row[["mean", "low", "high"]], [[np.mean(shrunk - plain), *interval]], rtol=1e-5)
    assert "nearest is 'means'" in command("report", "out", "--against", "mean", fails=True)
    assert "q10, q90" in command("report", "out", "--measure", "rank", "--quantiles", "0.1,0.9")


def test_a_grid_of_numbers_is_one_program_for_each_stage_and_each_cell_is_its_own_run(command, compilations):
    Path("s.toml").write_text(OFUL)
    jax.clear_caches()
    assert compilations(lambda: command("run", "s.toml", "--out", "out")).count("jit(play_phase)") == 1
    for_instance, for_play = jax.random.split(jax.random.fold_in(jax.random.key(0), 1))
    cell = {"horizon": 500, "noise": 0.1, "singular_values": 2.0, "delta": 0.01, "ridge": 10}
    with jax.enable_x64(False):
        theta = lpa.arms.random_theta(jax.random.split(for_instance)[1], 2, 3, singular_values=[2.0])
        policy = lpa.policies.oful(noise=0.1, delta=0.01, ridge=10, norm_bound=2)
        alone = lpa.simulate(for_play, policy, lpa.Bandit(lpa.arms.entries(2, 3), theta, 0.1), 500)
    assert_allclose(lpa.load_results("out").value.sel(seed=1, **cell), alone.regret[-1], rtol=1e-4)


def test_arms_are_read_from_a_file_and_a_change_to_it_is_computed_again(command):
    np.save("arms.npy", 2 * np.eye(6).reshape(6, 2, 3))
    Path("s.toml").write_text('seeds = 1\n[problem]\narms = "arms.npy"\n[[methods]]\nname = "B"\n')
    command("run", "s.toml", "--out", "out")
    assert lpa.load_results("out").value.item() == pytest.approx(2 * 3 * 3 / 4, rel=1e-3)
    np.save("arms.npy", np.eye(6).reshape(6, 2, 3))
    command("run", "s.toml", "--out", "out")
    assert lpa.load_results("out").value.item() == pytest.approx(2 * 3 * 3, rel=1e-3)


def test_a_small_first_run_does_not_fix_the_width(results, command, monkeypatch):
    runs = watch_runs(monkeypatch)
    command("run", "grid.toml", "--out", "out", "--seeds", 500)
    assert set(map(len, runs)) == {250, 244}


@pytest.mark.parametrize(
    ("seeds", "estimated", "counted", "samples", "expected"),
    [
        pytest.param(2000, 10**5, 10**5, 10, [2000], id="all at once"),
        pytest.param(7000, 10**6, 10**6, 10, [2334] * 3, id="as memory allows"),
        pytest.param(4000, 10**5, 10**6, 10, [2700] * 2, id="the estimate was too low"),
        pytest.param(4000, 10**7, 10**6, 10, [2000] * 2, id="the estimate was too high"),
        pytest.param(20_000, 1, 1, 10**6, [10_000] * 2, id="long runs"),
        pytest.param(8000, 1, 1, 10**8, [4000] * 2, id="very long runs"),
    ],
)
def test_an_accelerator_starts_as_wide_as_its_memory_allows_unless_a_kill_would_lose_too_much(
    seeds, estimated, counted, samples, expected, monkeypatch
):
    schedule, widths = schedule_of(lpa.Study(**DESIGN)), []
    schedule.launcher.work.update(dict.fromkeys(schedule.launcher.work, samples))
    monkeypatch.setattr(_compiler, "on_cpu", lambda: False)
    monkeypatch.setattr(_checks, "device_memory", lambda: 6 * 10**9)
    monkeypatch.setattr(Program, "widest", lambda _, memory: memory // estimated)
    monkeypatch.setattr(loop, "compile_for", lambda *given: given[2] * counted)
    monkeypatch.setattr(Program, "launch", lambda _, words, seeds, *rest: widths.append(len(seeds)))
    monkeypatch.setattr(Table, "take_batch", lambda *_: None)
    tables = [Table.empty(launch, seeds) for launch in schedule.scored]
    list(loop.fill(tables, np.zeros(2, np.uint32), batching.batching_of(schedule, seeds)))
    assert widths[::2] == expected  # A batch has two launches: the instance and the design.


def test_a_study_that_runs_out_of_memory_goes_on_narrower_with_the_same_results(
    results, command, monkeypatch
):
    launch, widths = Program.launch, []

    def limited(program, words, seeds, *rest):
        widths.append(len(seeds))
        if len(seeds) > 1 and len(widths) > 2:  # part of the way through a batch
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return launch(program, words, seeds, *rest)

    monkeypatch.setattr(Program, "launch", limited)
    command("run", "grid.toml", "--out", "narrow")
    assert widths[:4] == [3, 3, 3, 1]
    assert_allclose(lpa.load_results("narrow").value, results.value, rtol=1e-5, atol=1e-6)


def test_a_host_compiles_on_all_its_cores_however_few_devices_it_has(monkeypatch):
    schedule = schedule_of(lpa.Study(**DESIGN))
    needed, efforts = launches.with_earlier(schedule.scored), batching.batching_of(schedule, 1).efforts
    both_running = threading.Barrier(2, timeout=30)
    monkeypatch.setattr(_machine, "cores", lambda: 2)
    stage = SimpleNamespace(compiled=None, may_be_stored=True, compile=both_running.wait)
    monkeypatch.setattr(Program, "stages", lambda *_: [stage])
    monkeypatch.setattr(Program, "memory", lambda *_: Memory(scratch=5, results=1))
    assert jax.device_count() == 1
    assert launches.compile_for(needed, efforts, 1) == 8


@pytest.mark.renders
def test_a_table_of_many_methods_has_a_row_for_each(command):
    methods = "".join(f'[[methods]]\nname = "m{i}"\ndesign = "B"\n' for i in range(9))
    Path("s.toml").write_text(f'seeds = 1\n[problem]\narms = "entries"\nshape = [2, 3]\n{methods}')
    rows = [line.split() for line in command("run", "s.toml", "--out", "out").splitlines()]
    assert all([f"m{i}", "18"] in rows for i in range(9))
