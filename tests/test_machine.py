"""The limits of a container or a scheduler, read from files that the tests write."""

import pytest

from lpa_jax import _machine


def test_the_memory_limits_of_a_group_and_its_parents_are_read(tmp_path):
    for name, limit in (
        ("job/step/memory.max", "max"),
        ("job/memory.max", "500"),
        ("memory/old/memory.limit_in_bytes", "70"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(limit + "\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n4:memory:/old\n3:cpu:/job\n")
    assert _machine.memory_limits(tmp_path / "cgroup", tmp_path) == [500, 70]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ({"cpu/old/cpu.cfs_quota_us": "50000", "cpu/old/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/old/cpu.cfs_quota_us": "-1", "cpu/old/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_quota_of_processor_time_limits_the_cores(files, cores, tmp_path, monkeypatch):
    for name, text in {**files, "cgroup": "0::/job/step\n3:cpu,cpuacct:/old"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(_machine, "_MOUNT", tmp_path)
    monkeypatch.setattr(_machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert _machine.cores() == cores
