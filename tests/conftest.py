"""The fixtures that all tests may use."""

import gc
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import recording
from hypothesis import settings

pytest_plugins = ["speed", "sharing"]

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--record", action="store_true", help="store the seeded results, and do not compare them"
    )


@pytest.fixture
def recorded(request):
    """Compares a test's arrays with those in `fixtures/recorded.json`, relative to their norms."""

    def check(*arrays, rtol=1e-7):
        if request.config.getoption("record"):
            return recording.store(request.node.nodeid, arrays)
        recording.compare(request.node.nodeid, arrays, rtol)

    return check


_ROUNDING_ERROR = jax.make_user_context()


@pytest.fixture
def coarse_eps(monkeypatch):
    """Makes the package allow for a large rounding error, which it returns. The arithmetic stays float64.

    The allowances are too small to see in float64, and in float32 they are mixed with the errors themselves.
    """
    finfo, eps = jax.numpy.finfo, 2.0**-16

    def coarse(dtype):
        limits = finfo(dtype)
        kept = {name: getattr(limits, name) for name in ("tiny", "bits", "nmant", "dtype")}
        return SimpleNamespace(eps=eps, **kept)

    monkeypatch.setattr(jax.numpy, "finfo", coarse)
    with _ROUNDING_ERROR(eps):  # This keeps the programs apart from those of the other tests.
        yield eps


@pytest.fixture
def rng():
    """A test's own generator. A module's `RNG` is only for the data that it makes when it is imported."""
    return np.random.default_rng(1)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, request):
    """Run `lpa` in this process, in an empty folder. Returns standard output, or with `fails` the message.

    Figures are always built. Rendering one costs more than a small study, so it needs the mark `renders`.
    """
    from lpa_jax.cli import main

    monkeypatch.chdir(tmp_path)
    if not any(map(request.node.get_closest_marker, ("renders", "full"))):
        monkeypatch.setattr("lpa_jax.plots.save", lambda figure, path: None)

    def run(*arguments, fails=False):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, run.notes = capsys.readouterr()
        assert bool(status) == fails, run.notes
        if fails:
            assert len(list(filter(None, run.notes.splitlines()))) <= 2
            assert "LPA_TRACEBACK" not in run.notes, "the error was not a foreseen one"
        return run.notes if fails else out

    return run


@pytest.fixture
def compilations():
    """Calls a function, and gives the names of the programs that it compiled or read from the cache."""
    from sharing import COMPILED

    def during(function):
        before = len(COMPILED)
        function()
        return COMPILED[before:]

    return during


@pytest.fixture
def no_garbage_collection():
    """What a cycle of references holds then stays alive, as it may for long in a user's process."""
    gc.disable()
    yield
    gc.enable()
