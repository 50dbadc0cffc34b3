"""Options for the XLA compiler. They differ between versions, so each is tried before it is used."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

FAST_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""Halves the time to compile a program of many small operations. It slows only tight vector loops.

JAX 0.12 has neither this option nor one that does as much, so there `supported` leaves it out.
"""
REPEATABLE_SUMS: dict[str, Any] = {"xla_gpu_exclude_nondeterministic_ops": True}
"""Keeps a GPU from adding by atomics, whose order, and so whose rounding, differs from run to run."""
repeatable_sweeps = False
"""Whether `sweep` asks for those too, as a study always does. `configure` sets it."""

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

_UNOPTIMISED = contextvars.ContextVar("unoptimised", default=False)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def lowering_with(options: Mapping[str, Any]) -> Iterator[None]:
    """Tell the lowering rules which options the program will be compiled with."""
    token = _UNOPTIMISED.set(options.get("xla_backend_optimization_level") == 0)
    try:
        yield
    finally:
        _UNOPTIMISED.reset(token)


def is_unoptimised() -> bool:
    """Whether the CPU program being lowered will be compiled without optimisation.

    Lowering rules then prefer the form with the fewest operations.
    """
    return _UNOPTIMISED.get()


def supported(options: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the options that this XLA knows, that suit the default device, and that XLA_FLAGS does not set."""
    other_platform = "xla_gpu" if on_cpu() else "xla_cpu"
    user_flags = os.environ.get("XLA_FLAGS", "")
    applicable = {
        name: value
        for name, value in options.items()
        if not name.startswith(other_platform) and name not in user_flags
    }
    return {name: value for name, value in applicable.items() if _known(name, value)}


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_untraced() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return get_opaque_trace_state() == _UNTRACED
