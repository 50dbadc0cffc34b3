"""The command as real processes: kills, devices, hosts and start-up."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa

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
    "import sys, time; from lpa_jax.cli import main; from lpa_jax.studies import runner, store\n"
    "runner._STORE_EVERY, write = 0, store.write_chunk\n"
    "store.write_chunk = lambda *given: (write(*given), time.sleep(2))\n"
    "sys.exit(main())"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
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


def test_killed_at_several_moments_and_resumed(folder):
    out = folder / "broken"
    for chunks, stop, status in ((0, signal.SIGKILL, -9), (1, signal.SIGINT, 130), (2, signal.SIGKILL, -9)):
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


def test_two_devices(folder):
    finish(start(folder, "devices", devices=2))
    assert_allclose(values(folder, "devices"), values(folder, "unbroken"), rtol=1e-5)


def test_two_processes_on_loopback(folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        job = "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2
    finish(*(start(folder, "hosts", *job, "--process-id", i) for i in range(2)))
    assert '"hosts": 2' in (folder / "hosts/study.json").read_text()
    assert_allclose(values(folder, "hosts"), values(folder, "unbroken"), rtol=1e-5)


def run_python(code, **environment):
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, env=os.environ | environment)


def test_large_batches_of_decompositions_do_not_deadlock_two_devices():
    run_python(
        "import jax, lpa_jax as lpa; key = jax.random.key(0)\n"
        "lpa.sweep(lambda k: lpa.catoni(jax.random.normal(k, (100, 8, 8))).sum(), key, 200)\n"
        "lpa.sweep(lambda k: jax.numpy.linalg.norm(jax.random.normal(k, (8, 8)), 'nuc'), key, 4000)",
        JAX_NUM_CPU_DEVICES="2",
    )


def test_help_needs_no_jax_and_the_library_only_jax():
    run_python(
        "import sys; from lpa_jax.cli import main\n"
        "assert main(['--help']) == main(['run', '--help']) == main(['list']) == 0\n"
        "assert 'jax' not in sys.modules"
    )
    run_python(
        "import sys, jax; before = dict(jax.config.values); from lpa_jax import *\n"
        "assert not {'pandas', 'xarray', 'matplotlib', 'typer', 'pydantic', 'openpyxl'} & set(sys.modules)\n"
        "assert before.items() <= jax.config.values.items()"
    )
