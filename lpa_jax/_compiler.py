"""XLA's options. They come and go, so each is tried before it is used."""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""Halves the time to compile a program of many small operations. It slows only tight vector loops.

JAX 0.12 has neither this option nor one that does as much, so there `supported` leaves it out.
"""

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

_BRIEF = contextvars.ContextVar("brief", default=False)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def lowering_with(options: Mapping[str, Any]) -> Iterator[None]:
    """Tell the lowering rules which options the program will be compiled with."""
    token = _BRIEF.set(options.get("xla_backend_optimization_level") == 0)
    try:
        yield
    finally:
        _BRIEF.reset(token)


def is_brief() -> bool:
    """Whether the CPU program being lowered will not be optimised. Its fastest form is then its shortest."""
    return _BRIEF.get()


def supported(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that this XLA knows, that suit the default device, and that XLA_FLAGS leaves
    open.
    """
    foreign = "xla_gpu" if on_cpu() else "xla_cpu"
    users = os.environ.get("XLA_FLAGS", "")
    open_ones = {
        name: value for name, value in options.items() if not name.startswith(foreign) and name not in users
    }
    return {name: value for name, value in open_ones.items() if _known(name, value)}


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def untraced() -> bool:
    return get_opaque_trace_state() == _UNTRACED


def quickly_jitted(
    function: Callable[..., Any], static: tuple[str, ...], plain_below: int
) -> Callable[..., Any]:
    """`jax.jit`, with `QUICK` when it is called directly. JAX allows no options inside another program.

    On arguments of fewer than `plain_below` numbers in all, its code is not optimised either.
    """
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def direct(optimised: bool) -> Callable[..., Any]:
        level = {"xla_backend_optimization_level": int(optimised)} if on_cpu() else {}
        return jax.jit(function, static_argnames=static, compiler_options=supported(QUICK | level))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not untraced():
            return nested(*args, **kwargs)
        large = not plain_below or sum(map(_size, jax.tree.leaves(args, _has_shape))) >= plain_below
        return direct(large)(*args, **kwargs)

    return call


def _has_shape(value: Any) -> bool:
    """True for arrays, and for arm sets, whose work goes with their dense size."""
    return hasattr(value, "shape")


def _size(value: Any) -> int:
    return math.prod(getattr(value, "shape", ()))
