"""XLA's options. They come and go, so each is tried before it is used."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

QUICK = {"xla_cpu_use_fusion_emitters": False}
"""Halves the time to compile a program of many small operations, and leaves its speed as it is."""

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def supported(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that this XLA knows, and that apply to the default device."""
    foreign = "xla_gpu" if on_cpu() else "xla_cpu"
    return {
        name: value for name, value in options.items() if not name.startswith(foreign) and _known(name, value)
    }


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def untraced() -> bool:
    return get_opaque_trace_state() == _UNTRACED


def quickly_jitted(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit`, with `QUICK` when it is called directly. JAX allows no options inside another program."""
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def direct() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=supported(QUICK))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (direct() if untraced() else nested)(*args, **kwargs)

    return call
