"""What a jaxpr computes, as a key. Names, comments and line numbers are no part of it."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from lpa_jax._remembered import remembered
from lpa_jax._stages import is_sealed

_WITH_DERIVATIVE_RULES = {"custom_jvp_call", "custom_vjp_call"}
"""Each trace wraps these primitives' rules anew. A stage is never differentiated, so they do not count."""


class Equation(NamedTuple):
    primitive: core.Primitive
    context: Hashable
    inputs: Hashable
    outputs: int
    """Their number."""
    parameters: Hashable


class Content:
    """Two jaxprs have equal contents only if they compile to the same program.

    A parameter that holds no jaxpr is compared as JAX compares it. So a callback or a batching rule counts
    by its identity.
    """

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        variables += [var for equation in jaxpr.eqns for var in equation.outvars]
        numbers = {var: number for number, var in enumerate(variables)}

        def atoms(values: Any) -> tuple[Hashable, ...]:
            return tuple(
                (atom.aval, bytes_of(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]
                for atom in values
            )

        equations = tuple(
            Equation(each.primitive, each.ctx, atoms(each.invars), len(each.outvars), _parameters(each))
            for each in jaxpr.eqns
        )
        self.parts = tuple(var.aval for var in variables), equations, atoms(jaxpr.outvars)
        self._hash = hash(self.parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Content) and self._hash == other._hash and self.parts == other.parts


@remembered
def _content_of(jaxpr: core.Jaxpr) -> Content:
    return Content(jaxpr)


def _parameters(equation: core.JaxprEqn) -> Hashable:
    if equation.primitive.name in _WITH_DERIVATIVE_RULES:
        return _value(equation.params["call_jaxpr"])
    return _value(sorted(equation.params.items()))


def _value(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        return _content_of(jaxpr), tuple(map(bytes_of, getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return type(value), *map(_value, value)
    if isinstance(value, float):
        return repr(value)  # NaN differs from itself, and zero equals its negative.
    return value if isinstance(value, Hashable) else object()


def bytes_of(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def may_hold_data(jaxpr: core.Jaxpr) -> bool:
    """Whether an array is built into the jaxpr, other than the package's own in a sealed call."""
    for equation in jaxpr.eqns:
        if any(isinstance(atom, core.Literal) and np.ndim(atom.val) for atom in equation.invars):
            return True
        for inner in () if is_sealed(equation) else _jaxprs_in(list(equation.params.values())):
            if getattr(inner, "consts", ()) or may_hold_data(getattr(inner, "jaxpr", inner)):
                return True
    return False


def _jaxprs_in(value: Any) -> Iterator[Any]:
    """Unlike JAX's `jaxprs_in_params`, this keeps each jaxpr's constants."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _jaxprs_in(each)
