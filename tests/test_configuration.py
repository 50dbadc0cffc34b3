"""`configure`, each time in a new process with an empty home."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import zstandard

import lpa_jax as lpa
from lpa_jax._machine import cores

TABLE = np.random.default_rng(0).normal(size=(2, 3)).astype("float32")
PROGRAM = """
import json, sys
import jax, jax.numpy as jnp, numpy as np
import lpa_jax as lpa

lpa.configure()
misses = []
jax.monitoring.register_event_listener(lambda event, **_: misses.append(event.endswith("cache_misses")))

table, key = np.load("table.npy"), jax.random.key(0)
scaled = jax.jit(lambda x: x * table)
estimator = lambda samples: getattr(jnp, sys.argv[1])(samples.arms.combine(samples.tally()[1])) + table
policy = lpa.policies.explore_then_commit("uniform", estimator, 30)
trial = lambda key: lpa.simulate(key, policy, lpa.Bandit(lpa.arms.entries(2, 3), table), 60).regret[-1]
lpa.sweep(trial, key, 4)
stored = sum(misses)

# Each of these programs has the table built in.
scaled(2.0)
lpa.sweep(lambda key: jax.lax.map(scaled, jax.random.normal(key, (4,))), key, 4)
if sys.argv[1] == "sin":
    trial(key)
print(json.dumps({"stored": stored, "devices": jax.device_count()}))
"""


def python(code, home, *arguments, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(home), "HOME": str(home), **settings}
    line = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(line, cwd=home, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def stored_programs(home):
    return [zstandard.decompress(entry.read_bytes()) for entry in home.rglob("*-cache")]


def test_a_new_process_compiles_only_the_edit_and_no_data_reaches_the_disk(tmp_path):
    np.save(tmp_path / "table.npy", TABLE)
    (old := tmp_path / "lpa_jax/programs").mkdir(parents=True)
    (old / "with_data-cache").write_bytes(zstandard.compress(TABLE.tobytes()))

    first, second = (json.loads(python(PROGRAM, tmp_path, function)) for function in ("sin", "cos"))
    assert first["stored"] > 5
    assert second == {"stored": 1, "devices": cores()}
    assert not any(TABLE.tobytes() in program for program in stored_programs(tmp_path))
    assert (tmp_path / "lpa_jax/stages").stat().st_mode & 0o077 == 0


def test_another_threads_program_is_not_stored_while_a_stage_compiles(tmp_path):
    code = """
import threading, jax, numpy as np, lpa_jax as lpa
lpa.configure()
table, finished = np.load("table.npy"), []

def compile_beside_a_stage(event, value, **details):
    if event.endswith("backend_compile_duration") and "drawn" in details["fun_name"]:
        other = threading.Thread(target=lambda: finished.append(jax.jit(lambda x: x * table)(2.0)))
        other.start()
        other.join()

jax.monitoring.register_scalar_listener(compile_beside_a_stage)
trial = lambda key: lpa.sample(key, lpa.arms.entries(2, 3), np.ones(6), table, 9).response
lpa.sweep(trial, jax.random.key(0), 2)
assert finished
"""
    np.save(tmp_path / "table.npy", TABLE)
    python(code, tmp_path)
    assert any("drawn" in entry.name for entry in tmp_path.rglob("*-cache"))
    assert not any(TABLE.tobytes() in program for program in stored_programs(tmp_path))


def test_the_command_keeps_a_table_out_of_the_cache(tmp_path):
    table = np.random.default_rng(0).normal(50, 20, (10, 5)).round(1)
    rows = [f"row {i}," + ",".join(map(str, row)) for i, row in enumerate(table)]
    (tmp_path / "table.csv").write_text("\n".join([",a,b,c,d,e", *rows]))
    study = '[problem]\narms = "screen"\n[[methods]]\nname = "random"\nsearch = "random"\n'
    (tmp_path / "study.toml").write_text(study)
    arguments = ["run", "study.toml", "--data", "table.csv", "--seeds", "1", "--out", "out"]
    python("import sys, lpa_jax.cli; sys.exit(lpa_jax.cli.main(sys.argv[1:]))", tmp_path, *arguments)
    programs, standardised = stored_programs(tmp_path), (table - table.mean()) / table.std()
    assert programs
    for values in (table, standardised, table.T, standardised.T):
        assert not any(values.astype("float32").tobytes() in program for program in programs)


def test_the_users_settings_win_and_a_late_call_says_so(tmp_path):
    code = """
import jax, pytest, lpa_jax as lpa
lpa.configure(cache=False)
assert jax.device_count() == 3 and jax.config.values["jax_compilation_cache_dir"] is None
lpa.configure(3, cache=False)
draws, empty = lpa.sweep(lambda key: (x := jax.random.normal(key, (1,)), x[:0] + x), jax.random.key(0), 2)
assert empty.shape == (2, 0) and draws[1] == jax.random.normal(jax.random.fold_in(jax.random.key(0), 1), (1,))
with pytest.raises(ValueError, match="started already with 3 CPU devices"):
    lpa.configure(5, cache=False)
"""
    python(code, tmp_path, JAX_NUM_CPU_DEVICES="3")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("devices", [0, 1.5, "all"])
def test_a_bad_number_of_devices_is_refused(devices):
    with pytest.raises(ValueError, match="devices"):
        lpa.configure(devices)
