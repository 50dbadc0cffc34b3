"""A sum over a short axis, in the form that each platform fuses with its neighbours.

A CPU needs it written out as additions of slices. An accelerator would store the terms to slice them, and
needs a reduction. So the sum is a primitive, which takes its form when the program is lowered.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from lpa_jax._jax import precise

_WRITTEN_OUT = 16
_total_p = core.Primitive("lpa_total")


def total(terms: Array, axis: int) -> Array:
    """`terms.sum(axis)`."""
    if not 0 < terms.shape[axis] <= _WRITTEN_OUT:
        return terms.sum(axis=axis)
    return _total_p.bind(terms, axis=axis % terms.ndim)


def _reduced(terms: Array, axis: int) -> Array:
    return lax.reduce_sum(terms, (axis,))


def _written_out(terms: Array, axis: int) -> Array:
    slices = [lax.index_in_dim(terms, i, axis, keepdims=False) for i in range(terms.shape[axis])]
    return functools.reduce(lax.add, slices)


def _shape(terms: Any, axis: int) -> Any:
    return jax.core.ShapedArray(terms.shape[:axis] + terms.shape[axis + 1 :], terms.dtype)


def _batched(given: Sequence[Array], mapped: Sequence[int], axis: int) -> tuple[Array, int]:
    return total(jnp.moveaxis(given[0], mapped[0], 0), axis + 1), 0


def _transposed(cotangent: Array, terms: Any, axis: int) -> list[Array]:
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), terms.aval.shape)]


_total_p.def_impl(_reduced)
_total_p.def_abstract_eval(_shape)
batching.primitive_batchers[_total_p] = _batched
ad.deflinear2(_total_p, _transposed)
mlir.register_lowering(_total_p, mlir.lower_fun(_reduced, multiple_results=False))
mlir.register_lowering(_total_p, mlir.lower_fun(_written_out, multiple_results=False), platform="cpu")


@precise
def row_squares(matrix: Array, weights: Array) -> Array:
    """Each row's weighted sum of squares."""
    return matrix**2 @ weights
