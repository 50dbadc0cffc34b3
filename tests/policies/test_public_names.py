"""Every algorithm is written with public names only."""

import ast
import importlib

import pytest
from oracles import ROOT

import lpa_jax as lpa
from lpa_jax import policies

PUBLIC_MODULES = "lpa_jax", "lpa_jax.arms", "lpa_jax.parts", "lpa_jax.policies", "lpa_jax.theory"


@pytest.mark.parametrize("path", sorted(ROOT.glob("lpa_jax/policies/_[a-z]*.py")), ids=lambda path: path.stem)
def test_an_algorithm_uses_only_public_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            assert not any(name.name.startswith("lpa_jax") for name in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("lpa_jax")):
            assert node.module in PUBLIC_MODULES
            assert {name.name for name in node.names} <= set(importlib.import_module(node.module).__all__)
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            if getattr(node.value, "id", None) in ("parts", "theory"):
                assert node.attr in getattr(lpa, node.value.id).__all__
        elif isinstance(node, ast.Call):
            assert getattr(node.func, "id", None) not in ("locals", "hasattr", "getattr", "vars")


def test_every_policy_but_the_frames_is_in_such_a_file():
    homes = {name: getattr(policies, name).__module__ for name in policies.__all__}
    outside = [name for name, home in homes.items() if not home.startswith("lpa_jax.policies._")]
    assert outside == ["explore_then_commit", "explore_then_refine"]
