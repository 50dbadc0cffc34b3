import pytest
from oracles import ROOT


@pytest.fixture(autouse=True)
def _the_reports_modules(monkeypatch):
    """The report is a script, whose modules lie beside it and beside the benchmarks."""
    for folder in ("benchmarks", "gpu_report"):
        monkeypatch.syspath_prepend(ROOT / "experiments" / folder)
