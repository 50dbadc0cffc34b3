"""The cores and the memory that this process may use. A container's or a scheduler's limits count."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([visible, *cpu_limits(_MEMBERSHIP, _MOUNT)])


def memory() -> int:
    """The bytes of memory that this process may use."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34
    return min([installed, *memory_limits(_MEMBERSHIP, _MOUNT)])


def memory_limits(membership: Path, mount: Path) -> list[int]:
    limits = []
    for folder, version in _control_groups(membership, mount, "memory"):
        with contextlib.suppress(OSError, ValueError):  # The file is missing, or says "max".
            limits.append(
                int((folder / ("memory.max" if version == 2 else "memory.limit_in_bytes")).read_text())
            )
    return limits


def cpu_limits(membership: Path, mount: Path) -> list[int]:
    """The CPU quotas of this process's cgroups, each rounded up to whole cores."""
    limits = []
    for folder, version in _control_groups(membership, mount, "cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(OSError, ValueError):  # The file is missing, or says "max".
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if quota > 0:
                limits.append(math.ceil(quota / period))
    return limits


def _control_groups(membership: Path, mount: Path, controller: str) -> Iterator[tuple[Path, int]]:
    """The folders of this process's cgroups and of their parents, each with its version of the interface."""
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, version = (mount / controller, 1) if controllers else (mount, 2)
            for folder in (own := Path(group.lstrip("/")), *own.parents):
                yield root / folder, version
