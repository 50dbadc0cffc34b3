"""Trace a user's criterion as it is now, and compile it again only if it has changed."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from lpa_jax._content import Content


@dataclasses.dataclass(frozen=True)
class TracedCriterion:
    """A function of Q. Two are equal if they compute the same value and gradient from their constants."""

    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    content: Hashable


def traced(function: Callable[[Array], Array], q: jax.ShapeDtypeStruct) -> tuple[TracedCriterion, list[Any]]:
    """The criterion, and the arrays that it closes over."""
    # JAX keeps the trace of a function that it has seen, though a global that it reads may have changed.
    value = jax.make_jaxpr(lambda q: function(q))(q)
    if [(each.shape, each.dtype.kind) for each in value.out_avals] != [((), "f")]:
        raise ValueError(f"criterion must return one real number, not {value.out_avals}.")

    def evaluated(q: Array, constants: list[Any]) -> Array:
        return jax.core.eval_jaxpr(value.jaxpr, constants, q)[0]

    # The user's own derivative rules show only in the gradient. If they hold arrays, it equals no other.
    gradient = jax.make_jaxpr(jax.grad(evaluated))(q, list(value.consts))
    content = object() if gradient.consts else (Content(value.jaxpr), Content(gradient.jaxpr))
    return TracedCriterion(value.jaxpr, content), list(value.consts)
