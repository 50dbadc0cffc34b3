import json
from pathlib import Path

import pytest
import targets  # noqa: F401  # before JAX, whose environment it sets

FIGURES = []


@pytest.fixture(params=["v5e", "H100"])
def chip(request):
    return request.param


@pytest.fixture
def figures(chip):
    """Records what the compiler says of some work, for the summary and for `results/accelerators.json`."""

    def record(work, **found):
        FIGURES.append({"chip": chip, "work": work, **found})
        Path("results").mkdir(exist_ok=True)
        Path("results/accelerators.json").write_text(json.dumps({"format": 1, "figures": FIGURES}, indent=1))

    return record


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("the compilers' figures; none is a timing on a device")
    for row in FIGURES:
        terminalreporter.line(
            "  ".join(f"{v:.3g} {k}" if k not in ("chip", "work") else v for k, v in row.items())
        )
