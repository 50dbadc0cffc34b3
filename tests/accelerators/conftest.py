import importlib.metadata
import importlib.util
import json
import subprocess
from pathlib import Path

import pytest
import targets  # before JAX, whose environment it sets

FIGURES = []
HAS_LIBTPU = importlib.util.find_spec("libtpu") is not None
CODE = {
    "commit": subprocess.getoutput("git describe --always --dirty"),
    **{name: importlib.metadata.version(name) for name in ["jax", "libtpu"][: 1 + HAS_LIBTPU]},
}


@pytest.fixture(params=["v5e", "H100"])
def chip(request):
    return request.param


@pytest.fixture(autouse=True)
def _has_a_compiler(chip):
    if chip == "v5e" and not HAS_LIBTPU:
        pytest.skip("libtpu is not installed")


@pytest.fixture
def as_default_device(chip, monkeypatch):
    """Makes sweeps, studies and `lpa check` plan and lower their programs for the chip."""
    from lpa_jax import _checks, _compiler
    from lpa_jax.sweeps import devices

    monkeypatch.setattr(devices, "mesh", lambda: targets.mesh(chip))
    monkeypatch.setattr(_compiler, "on_cpu", lambda: False)
    monkeypatch.setattr(_checks, "device_memory", lambda: targets.MEMORY[chip])


@pytest.fixture
def figures(chip):
    """Records what the compiler says of some work, for the summary and for `results/accelerators.json`."""

    def record(work, **found):
        FIGURES.append({"chip": chip, "work": work, **found})
        Path("results").mkdir(exist_ok=True)
        stored = {"format": 1, "code": CODE, "figures": FIGURES}
        Path("results/accelerators.json").write_text(json.dumps(stored, indent=1))

    return record


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("the compilers' figures; none is a timing on a device")
    terminalreporter.line(", ".join(f"{name} {version}" for name, version in CODE.items()))
    for row in FIGURES:
        terminalreporter.line(
            "  ".join(f"{v:.3g} {k}" if k not in ("chip", "work") else v for k, v in row.items())
        )
