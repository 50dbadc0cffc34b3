"""Jitted functions that `sweep` can find in a trial's jaxpr, and compile apart from the rest.

A call is *sealed* if its arguments hold no code of the user's. It is then a function of its arrays alone, so
its trace never goes out of date, and its program holds none of the user's data. Any other call is *open*.
The name of the call's equation says which it is.
"""

import contextlib
import contextvars
import functools
import math
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from lpa_jax import _disk_cache
from lpa_jax._compiler import FAST_COMPILE, is_untraced, on_cpu, supported
from lpa_jax._nodes import Node

_SEALED, _OPEN = "lpa_jax.sealed.", "lpa_jax.open."
_ROUND, _REPORT = "lpa_jax.round", "lpa_jax.report"
_DATA = (
    jax.Array,
    jax.ShapeDtypeStruct,
    np.ndarray,
    np.generic,
    np.dtype,
    int,
    float,
    complex,
    str,
    type(None),
)

_FRESH_JITS: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("jits", default=None)


def is_sealed(equation: core.JaxprEqn) -> bool:
    return _mark_of(equation).startswith(_SEALED)


def is_open(equation: core.JaxprEqn) -> bool:
    return _mark_of(equation).startswith(_OPEN)


def is_round(equation: core.JaxprEqn) -> bool:
    return _mark_of(equation) == _ROUND


def is_report(equation: core.JaxprEqn) -> bool:
    return _mark_of(equation) == _REPORT


def name_of(equation: core.JaxprEqn) -> str:
    """The name of the function that a sealed or an open equation calls."""
    return _mark_of(equation).rpartition(".")[2]


def _mark_of(equation: core.JaxprEqn) -> str:
    return equation.params["name"] if equation.primitive.name == "jit" else ""


def _marked_jit(function: Callable[..., Any], mark: str, **options: Any) -> Callable[..., Any]:
    @functools.wraps(function)
    def renamed(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    renamed.__name__ = mark
    return jax.jit(renamed, **options)


def as_round(step: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for one short step of a long loop. Such a loop is worth optimising."""
    return _marked_jit(step, _ROUND)


def report(status: Any) -> None:
    """Let `sweep` say why a seed failed, even if the trial does not return this status."""
    if not is_untraced():
        _reported(status)


_reported = _marked_jit(jax.numpy.max, _REPORT)


@contextlib.contextmanager
def tracing_afresh() -> Iterator[None]:
    """Trace the user's code as it is now.

    `jax.jit` knows a function by its identity, so it would miss an edit to a helper that the function calls.
    """
    token = _FRESH_JITS.set({})
    try:
        yield
    finally:
        _FRESH_JITS.reset(token)


def as_stage(
    function: Callable[..., Any],
    static: tuple[str, ...],
    fast_compile: bool,
    unoptimised_below: int,
    in_parts: bool,
) -> Callable[..., Any]:
    """`jax.jit`, with a name that marks its equation.

    Args:
        function: What to compile.
        static: The names of its static arguments.
        fast_compile: Give a direct call the options that suit a program of many small operations.
        unoptimised_below: Do not optimise such a call if its arguments hold fewer numbers than this.
        in_parts: Let `sweep` compile the calls inside it apart, even if it holds no code of the user's.
    """

    def jitted(mark: str, options: dict[str, Any] | None = None) -> Callable[..., Any]:
        name = mark + function.__name__.lstrip("_")
        return _marked_jit(function, name, static_argnames=static, compiler_options=options or None)

    sealed, opened = jitted(_OPEN if in_parts else _SEALED), jitted(_OPEN)

    @functools.cache
    def with_options(optimised: bool) -> Callable[..., Any]:
        level = {"xla_backend_optimization_level": int(optimised)} if on_cpu() else {}
        return jitted("", supported(FAST_COMPILE | level))

    def direct(args: tuple[Any, ...]) -> Callable[..., Any]:
        """JAX allows compiler options only outside of every other program."""
        if not fast_compile:
            return sealed
        return with_options(not unoptimised_below or _numbers_in(args) >= unoptimised_below)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        is_ours = not holds_users_code((args, kwargs))
        if is_untraced():
            with _disk_cache.storing(is_ours):
                return direct(args)(*args, **kwargs)
        if is_ours:
            return sealed(*args, **kwargs)
        if (fresh := _FRESH_JITS.get()) is None:
            return opened(*args, **kwargs)
        if function not in fresh:
            fresh[function] = jitted(_OPEN)
        return fresh[function](*args, **kwargs)

    return call


def holds_users_code(value: Any) -> bool:
    """Whether a function or a class from outside this package and JAX is anywhere in a pytree.

    A closure counts too, whoever wrote it, since it may hold such a function or the user's arrays.
    """
    if isinstance(value, _DATA):
        return False
    if isinstance(value, Node):
        return not _is_ours(type(value).__module__) or any(map(holds_users_code, value._fields().values()))
    if isinstance(value, tuple | list | dict):
        return any(map(holds_users_code, value.values() if isinstance(value, dict) else value))
    if isinstance(value, jax.tree_util.Partial):
        return holds_users_code((value.func, value.args, value.keywords))
    if isinstance(value, types.FunctionType):
        return value.__closure__ is not None or not _is_ours(value.__globals__.get("__name__", ""))
    return True


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] in ("lpa_jax", "jax")


def _numbers_in(args: tuple[Any, ...]) -> int:
    """Arm sets are counted at their dense size."""
    leaves = jax.tree.leaves(args, is_leaf=lambda value: hasattr(value, "shape"))
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in leaves)
