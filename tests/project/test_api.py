"""Programs written against a release keep working: no public name or parameter may go or move."""

import inspect
import json
import operator

import pytest
from oracles import ROOT

import lpa_jax as lpa

RELEASED = json.loads((ROOT / "tests/fixtures/api.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_released_call_still_binds(name):
    positional, keywords = RELEASED[name]
    function = operator.attrgetter(name)(lpa)
    parameters = inspect.signature(function).parameters
    assert list(parameters)[: len(positional)] == positional
    assert set(keywords) <= set(parameters)


def test_every_public_name_is_pinned():
    modules = ["arms", "io", "parts", "policies", "testing", "theory"]
    inner = {f"{module}.{name}" for module in modules for name in getattr(lpa, module).__all__}
    assert inner | set(lpa.__all__) - set(modules) <= set(RELEASED)
