"""The command as real processes: kills, devices, hosts and start-up."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax import _disk_cache

pytestmark = pytest.mark.usefixtures("every_core")

STUDY = """
seeds = 70
[problem]
arms = "frobenius_sphere"
shape = [2, 3]
horizon = 3000
[[methods]]
name = "OFUL"
policy = "oful"
"""
SLOWED = (  # stores every batch, slowly enough for a signal to land between them
    "import sys, time; from lpa_jax.cli import main; from lpa_jax.sweeps import chunks, keeping\n"
    "keeping._STORE_EVERY, write = 0, chunks.write_chunk\n"
    "chunks.write_chunk = lambda *given: (write(*given), time.sleep(1))\n"
    "sys.exit(main())"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, every_core):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "study.toml").write_text(STUDY)
    finish(start(folder, "unbroken"))
    return folder


def start(folder, out, *flags, devices=1, program=("-m", "lpa_jax")):
    arguments = [sys.executable, *program, "run", "study.toml", "--out", out, "--devices", devices, *flags]
    return subprocess.Popen(
        list(map(str, arguments)), cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(*processes, status=0):
    try:
        errors = [process.communicate(timeout=180)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [status] * len(processes), errors
    return errors[0]


def values(folder, out):
    return lpa.load_results(folder / out).value


def test_a_run_that_is_killed_and_resumed_gives_the_unbroken_results(folder):
    out = folder / "broken"
    for chunks, stop, status in ((1, signal.SIGINT, -signal.SIGINT), (2, signal.SIGKILL, -9)):
        process, deadline = start(folder, "broken", program=("-c", SLOWED)), time.monotonic() + 120
        while not (out / "study.json").exists() or len(list(out.glob("chunks/0*"))) < chunks:
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.02)
        time.sleep(0.1)
        process.send_signal(stop)
        assert "Traceback" not in finish(process, status=status)
        assert len(values(folder, "broken")) < 70
    assert "already holds" in finish(start(folder, "broken"))
    assert_array_equal(values(folder, "broken"), values(folder, "unbroken"))


@pytest.mark.full
def test_two_devices_give_the_results_of_one(folder):
    finish(start(folder, "devices", devices=2))
    assert_allclose(values(folder, "devices"), values(folder, "unbroken"), rtol=1e-5)


def loopback_job():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2


@pytest.mark.full
def test_two_processes_with_unequal_devices_give_the_results_of_one(folder):
    job = loopback_job()
    finish(*(start(folder, "hosts", *job, "--process-id", i, devices=1 + i) for i in range(2)))
    assert '"hosts": 2' in (folder / "hosts/study.json").read_text()
    assert_allclose(values(folder, "hosts"), values(folder, "unbroken"), rtol=1e-5)


@pytest.mark.full
def test_two_hosts_resume_a_sweep_and_a_study_from_the_first_ones_disk(tmp_path):
    code = (
        "import sys, jax, numpy as np, lpa_jax as lpa; i = int(sys.argv[2])\n"
        "jax.distributed.initialize(sys.argv[1], 2, i, coordinator_bind_address=sys.argv[1])\n"
        "key, out, trial = jax.random.key(0), f'host{i}', lambda key, n: jax.random.normal(key, (n,)).sum()\n"
        "for seeds in (5, 12): found = lpa.sweep(trial, key, seeds, static={'n': [1, 3]}, out=out + '/a')\n"
        "alone = [trial(jax.random.fold_in(key, j), 3) for j in range(12)]\n"
        "assert np.allclose(found[:, 1], alone, atol=1e-5)\n"
        "methods = [{'name': 'm', 'design': 'uniform', 'estimator': 'least_squares'}]\n"
        "def run(sizes, out): return lpa.Study(problem={'arms': 'entries', 'shape': [2, 3]}, seeds=4,\n"
        "    grid={'samples': sizes}, methods=methods).run(out).dataset.value\n"
        "run([100, 200], out + '/b')\n"
        "assert np.allclose(run([100, 200, 400], out + '/b'), run([100, 200, 400], None), rtol=1e-4)"
    )
    line = [sys.executable, "-c", code, loopback_job()[1]]
    finish(*(subprocess.Popen([*line, i], cwd=tmp_path, stderr=subprocess.PIPE, text=True) for i in "01"))
    assert [path.name for path in tmp_path.iterdir()] == ["host0"]


def run_python(code, **environment):
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, env=os.environ | environment)


def test_large_batches_of_decompositions_do_not_deadlock_two_devices():
    run_python(
        "import jax, lpa_jax as lpa; key = jax.random.key(0)\n"
        "lpa.sweep(lambda k: lpa.catoni(jax.random.normal(k, (100, 8, 8))).sum(), key, 200)\n"
        "lpa.sweep(lambda k: jax.numpy.linalg.norm(jax.random.normal(k, (8, 8)), 'nuc'), key, 4000)",
        JAX_NUM_CPU_DEVICES="2",
    )


def test_devices_that_a_batch_leaves_over_compute_nothing():
    run_python(
        "import jax, lpa_jax as lpa; key, calls = jax.random.key(0), []\n"
        "def trial(key):\n"
        "    jax.debug.callback(calls.append, draw := jax.random.normal(key)); return draw\n"
        "found = lpa.sweep(trial, key, 3); jax.effects_barrier(); assert len(calls) == 3, calls\n"
        "assert found[2] == jax.random.normal(jax.random.fold_in(key, 2))",
        JAX_NUM_CPU_DEVICES="8",
    )


@pytest.mark.parametrize(
    "arguments", ["design a.npy", "estimate t.csv --arms a.csv", "next t.csv --arms a.csv"]
)
def test_commands_in_float64_start_no_accelerator(arguments, command):
    Path("t.csv").write_text("row,column,value\na,x,1\na,y,\n")
    asked = jax.config.values["jax_platforms"]
    jax.config.update("jax_platforms", "cuda")  # JAX has started already, so this starts nothing.
    try:
        assert "a." in command(*arguments.split(), fails=True)
        assert jax.config.values["jax_platforms"] == "cpu"
    finally:
        jax.config.update("jax_platforms", asked)


@pytest.mark.full
def test_two_tasks_of_slurm_give_the_results_of_one_process(folder, monkeypatch):
    address = loopback_job()[1]
    job = {"JOB_ID": 1, "NTASKS": 2, "STEP_NODELIST": "127.0.0.1", "STEP_TASKS_PER_NODE": 2, "NODEID": 0}
    monkeypatch.setenv("JAX_COORDINATOR_PORT", address.partition(":")[2])
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", address)
    tasks = []
    for i in range(2):
        for name, value in (job | {"PROCID": i, "LOCALID": i, "GPUS_PER_TASK": 1}).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", str(i))
        tasks.append(start(folder, "slurm", "--distributed"))
    finish(*tasks)
    assert '"hosts": 2' in (folder / "slurm/study.json").read_text()
    assert_allclose(values(folder, "slurm"), values(folder, "unbroken"), rtol=1e-5)


@pytest.mark.full
def test_all_hosts_halve_their_batches_when_one_runs_out_of_memory(folder):
    limited = (
        "import sys; from lpa_jax.cli import main; from lpa_jax.sweeps.batches import Program\n"
        "launch = Program.launch\n"
        "def limited(program, words, seeds, *rest):\n"
        "    if len(seeds) > 12: raise MemoryError\n"
        "    return launch(program, words, seeds, *rest)\n"
        "Program.launch = limited; sys.exit(main())"
    )
    job, programs = loopback_job(), [("-m", "lpa_jax"), ("-c", limited)]
    notes = finish(*(start(folder, "halved", *job, "--process-id", i, program=programs[i]) for i in range(2)))
    assert "going on with 6" in notes
    assert_allclose(values(folder, "halved"), values(folder, "unbroken"), rtol=1e-5)


def test_help_needs_no_jax_and_the_library_only_jax():
    run_python(
        "import sys; from lpa_jax.cli import main\n"
        "assert main(['--help']) == main(['run', '--help']) == main(['list']) == 0\n"
        "assert main(['estimate', 'missing.csv']) == main(['next', 'missing.csv']) == 1\n"
        "assert 'jax' not in sys.modules"
    )
    run_python(
        "import sys, jax; before = dict(jax.config.values); from lpa_jax import *\n"
        "assert not {'pandas', 'xarray', 'matplotlib', 'typer', 'pydantic', 'openpyxl'} & set(sys.modules)\n"
        "assert before.items() <= jax.config.values.items()"
    )


def busy_in(function):
    """The command, with one function replaced by an endless call into XLA, which stands for a long solve."""
    return (
        "import sys, jax; from unittest import mock; from lpa_jax.cli import main\n"
        "def forever(*_, **__):\n"
        "    spin = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, lambda x: x + 1, x))\n"
        "    spin = spin.lower(1.0).compile()\n"
        "    print('busy', file=sys.stderr, flush=True); spin(1.0).block_until_ready()\n"
        f"mock.patch('lpa_jax.{function}', forever).start(); sys.exit(main())"
    )


def stop_when_busy(processes, stop):
    try:
        for process in processes:
            assert "busy\n" in process.stderr
        time.sleep(0.2)
        for process in processes:
            process.send_signal(stop)
        status = -stop if stop == signal.SIGINT else 128 + stop  # a shell's loop ends only on the first kind
        assert [process.wait(20) for process in processes] == [status] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    ("arguments", "function", "stop"),
    [
        ("design a.npy", "cli.inputs.arms_as_given", signal.SIGTERM),
        ("estimate a.csv", "io.sheets.read_sheets", signal.SIGINT),
        ("next a.csv", "io.sheets.read_sheets", signal.SIGINT),
        ("report unbroken", "studies.report.write_report", signal.SIGTERM),
    ],
)
def test_a_signal_ends_a_command_inside_xla(arguments, function, stop, folder):
    line = [sys.executable, "-c", busy_in(function), *arguments.split()]
    stop_when_busy([subprocess.Popen(line, cwd=folder, stderr=subprocess.PIPE, text=True)], stop)
    assert len(values(folder, "unbroken")) == 70


def test_sigterm_ends_a_distributed_run(folder):
    job, program = loopback_job(), ("-c", busy_in("sweeps.loop.compile_for"))
    stop_when_busy(
        [start(folder, "ended", *job, "--process-id", i, program=program) for i in (1, 0)], signal.SIGTERM
    )


def test_damaged_entries_of_the_compilation_cache_heal(tmp_path):
    code = "from lpa_jax.cli import runtime; runtime.start_jax_on_the_cpu()\n"
    code += "import jax; jax.jit(lambda x: x + 1)(1.0)\n"
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)
    (entry,) = tmp_path.rglob("*-cache")
    entry.write_bytes(entry.read_bytes()[:50])
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)
    assert entry.stat().st_size > 500


def test_the_compilation_cache_drops_its_least_recently_used_entries(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *given, **more: tmp_path)
    monkeypatch.setattr(_disk_cache, "_MAX_BYTES", 250)
    (tmp_path / "stages").mkdir()
    for name, used in (("b", 1000), ("a", 3000), ("c", 2000)):
        (tmp_path / "stages" / name).write_bytes(bytes(100))
        os.utime(tmp_path / "stages" / name, (used, 500))
    assert sorted(entry.name for entry in _disk_cache._own_folder().iterdir()) == ["a", "c"]
