"""A fence that XLA's CPU compiler does not fuse across.

That compiler recomputes a cheap intermediate in each operation that uses it, and does not vectorise a loop
that contains a gather. `lax.optimization_barrier` cannot prevent this, because it is dropped before fusion. A
call that is marked as not inlineable does prevent it, and an empty call copies nothing.

The fence is only for speed, and only optimised CPU code gets it. No result may depend on it.
"""

from typing import TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lpa_jax._compiler import is_unoptimised

T = TypeVar("T")

_fence_p = core.Primitive("lpa_fence")


def materialised(values: T) -> T:
    """Return the same arrays, but make a CPU compute and store each one before any of its uses."""
    return jax.tree.map(_fence_p.bind, values)


def _through_a_call(value: Array) -> Array:
    if is_unoptimised():
        return value
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(value), inlineable="false")


_fence_p.def_impl(lambda value: value)
_fence_p.def_abstract_eval(lambda value: value)
batching.defvectorized(_fence_p)
ad.deflinear2(_fence_p, lambda cotangent, value: [cotangent])
mlir.register_lowering(_fence_p, mlir.lower_fun(lambda value: value, multiple_results=False))
mlir.register_lowering(_fence_p, mlir.lower_fun(_through_a_call, multiple_results=False), platform="cpu")
