"""From a study's keys in Python to those of a file: plain lists, and a name for each function."""

import functools
import os
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from lpa_jax.automatic.named import ESTIMATORS
from lpa_jax.studies.methods import POLICIES

_BUILT_IN = {"estimator": ESTIMATORS, "policy": POLICIES}
_FUNCTIONS = "arms", "environment", "record", "design", "criterion", "targets", "estimator", "policy"
"""The keys that may hold a function."""
_PASSED_ON = "options", "estimator_options"


def as_in_a_file(keys: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys, and the functions by the names that stand for them there."""
    functions: dict[str, Any] = {}

    def named(key: str, value: Any) -> Any:
        if value is None or isinstance(value, str | os.PathLike):
            return value and os.fspath(value)
        for name, function in _BUILT_IN.get(key, {}).items():
            if function is value:
                return name
        if key in ("arms", "targets") and not callable(value):
            value = _returning(value)
        if not (callable(value) or hasattr(value, "select")):
            raise ValueError(f"Study: {key} must be a name or a function, not a {type(value).__name__}.")
        return _entered(value, functions)

    def converted(key: str, value: Any) -> Any:
        if key in _PASSED_ON and isinstance(value, Mapping):
            return {name: _python_number(each) for name, each in value.items()}
        if key in ("grid", "tune") and isinstance(value, Mapping):
            return {name: _plain(each) for name, each in value.items()}
        if isinstance(value, Mapping):
            return {name: converted(name, each) for name, each in value.items()}
        if isinstance(value, list | tuple) and (key in ("methods", "record") or _are_paths(value)):
            return [converted(key, each) for each in value]
        return named(key, value) if key in _FUNCTIONS else _plain(value)

    return converted("", keys), functions


def _are_paths(values: Any) -> bool:
    return all(isinstance(value, str | os.PathLike) for value in values)


def _returning(value: Any) -> Any:
    def given(_: Any) -> Any:
        return value

    return given


def _entered(function: Any, functions: dict[str, Any]) -> str:
    """The name of a function among `functions`, to which it is added. Namesakes are numbered."""
    inner = function.func if isinstance(function, functools.partial) else function
    module = re.sub(r"[^\w.]", "", getattr(inner, "__module__", None) or "") or "__main__"
    stem = re.sub(r"\W", "", getattr(inner, "__name__", type(inner).__name__)) or "function"
    name, number = f"{module}:{stem}", 1
    while functions.setdefault(name, function) is not function:
        number += 1
        name = f"{module}:{stem}_{number}"
    return name


def _plain(value: Any) -> Any:
    """Lists of Python's numbers, for tuples, ranges and arrays too."""
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _python_number(value: Any) -> Any:
    return (
        value.item() if isinstance(value, np.generic | np.ndarray | jax.Array) and not value.ndim else value
    )
