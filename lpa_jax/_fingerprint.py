"""A digest of what a program computes, which is the same in every process. Stored results go by it."""

import hashlib
import re
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from lpa_jax import __version__
from lpa_jax._content import Content, Equation

_RUNS_OTHER_CODE = {"ffi_call", "custom_vmap_call", "custom_partitioning"}
"""What these primitives run is not their jaxpr, if they have one."""
_MAY_ONLY_WATCH = {"debug_callback", "debug_print", "io_callback"}
"""With no outputs, these cannot change a result."""
_ADDRESS = re.compile(r"\b0x[0-9a-fA-F]{6,}")
_DIGESTS: weakref.WeakKeyDictionary[Content, str] = weakref.WeakKeyDictionary()


class _Opaque(Exception):
    """A result depends on code that the jaxpr does not show, such as a callback."""


def fingerprint(content: Content, *arrays: bytes) -> str | None:
    """`None` if a change to the program might not show. The versions stand for what each primitive does."""
    try:
        return digest(__version__, jax.__version__, _digest_of(content), *arrays)
    except _Opaque:
        return None


def digest(*parts: str | bytes) -> str:
    total = hashlib.sha256()
    for part in parts:
        data = part.encode() if isinstance(part, str) else part
        total.update(b"%d:" % len(data))
        total.update(data)
    return total.hexdigest()[:32]


def _digest_of(content: Content) -> str:
    if content not in _DIGESTS:
        shapes, equations, results = content.parts
        _DIGESTS[content] = digest(repr(shapes), repr(results), *map(_equation_text, equations))
    return _DIGESTS[content]


def _equation_text(equation: Equation) -> str:
    if equation.primitive.name in _MAY_ONLY_WATCH and not equation.outputs:
        return ""
    seen: set[str] = set()
    parameters = _text(equation.parameters, seen)
    # A function beside a jaxpr is what was traced to it, or says how to compute it.
    if equation.primitive.name in _RUNS_OTHER_CODE or seen == {"function"}:
        raise _Opaque
    return f"{equation.primitive.name} {equation.context!r} {equation.inputs} {equation.outputs} {parameters}"


def _text(value: Hashable, seen: set[str]) -> str:
    """A parameter as text. `seen` collects whether it holds a "jaxpr" or a "function"."""
    if isinstance(value, Content):
        seen.add("jaxpr")
        return _digest_of(value)
    if isinstance(value, tuple):
        if value and _is_generator(value[0]):
            return repr([field for field in value if isinstance(field, str)])
        return f"({','.join(_text(each, seen) for each in value)})"
    if isinstance(value, frozenset):
        return repr(sorted(_text(each, seen) for each in value))
    if _is_plain_operation(value):
        return f"{type(value).__name__} {vars(value)['params']}"
    if callable(value) and not isinstance(value, type):
        seen.add("function")
        return "function"
    text = repr(value)
    if not isinstance(value, str | bytes) and _ADDRESS.search(text):
        raise _Opaque
    return text


def _is_plain_operation(value: Any) -> bool:
    """From JAX 0.12 on, some of its operations are callable objects, such as `searchsorted`."""
    settings = getattr(value, "__dict__", {}).get("params")
    if not type(value).__module__.startswith("jax.") or not isinstance(settings, dict):
        return False
    return all(isinstance(each, int | float | str | np.dtype) for each in jax.tree.leaves(settings))


def _is_generator(kind: Any) -> bool:
    """Whether this is the class of JAX's random generators, which go by their names."""
    return isinstance(kind, type) and hasattr(kind, "fold_in")
