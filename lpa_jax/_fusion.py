"""A fence that XLA's CPU compiler does not fuse across.

That compiler repeats a cheap producer in each of its consumers, and a loop with a gather in it is not
vectorised. It also drops `lax.optimization_barrier` before it fuses. What it does keep is a call that is
marked as not to be inlined, and an empty one copies nothing. The fence changes no value, and other platforms
get none.
"""

from typing import TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lpa_jax._compiler import is_brief

T = TypeVar("T")

_fence_p = core.Primitive("lpa_fence")


def materialised(values: T) -> T:
    """The same arrays. A CPU computes each once and stores it, before any of its uses."""
    return jax.tree.map(_fence_p.bind, values)


def _through_a_call(value: Array) -> Array:
    if is_brief():
        return value
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(value), inlineable="false")


_fence_p.def_impl(lambda value: value)
_fence_p.def_abstract_eval(lambda value: value)
batching.defvectorized(_fence_p)
ad.deflinear2(_fence_p, lambda cotangent, _: [cotangent])
mlir.register_lowering(_fence_p, lambda context, value: [value])
mlir.register_lowering(_fence_p, mlir.lower_fun(_through_a_call, multiple_results=False), platform="cpu")
