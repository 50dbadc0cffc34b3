"""Trace a trial as it is now, and leave nothing behind that a later trace would take for current.

JAX converts a float64 array to float32 once, and hands out that conversion for as long as anything holds it.
If a program held it, the next trace would miss an edit that the user has made to the array in place.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from lpa_jax._content import may_hold_data
from lpa_jax._stages import is_sealed, tracing_afresh


def trace(function: Callable[..., Any], *shapes: Any) -> tuple[core.ClosedJaxpr, Any]:
    """The jaxpr, with its own copy of each NumPy array in it, and the shapes of the results."""
    errors: list[Exception] = []

    # JAX never frees a trace that an error has cut short. So the trace ends first, and the error follows.
    def to_the_end(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            errors.append(error)

    with tracing_afresh():
        traced, result = jax.make_jaxpr(to_the_end, return_shape=True)(*shapes)
    if errors:
        raise errors.pop()
    return _with_copies(traced), result


def _with_copies(value: Any) -> Any:
    """A jaxpr with copies of its arrays, at any depth. Any other value stays as it is."""
    if isinstance(value, core.ClosedJaxpr):
        copies = [np.array(x) if isinstance(x, np.ndarray) else x for x in value.consts]
        return core.ClosedJaxpr(_with_inner_copies(value.jaxpr), copies)
    return _with_inner_copies(value) if isinstance(value, core.Jaxpr) else value


def _with_inner_copies(jaxpr: core.Jaxpr) -> core.Jaxpr:
    if not may_hold_data(jaxpr):
        return jaxpr
    equations = [
        each if is_sealed(each) else each.replace(params=jax.tree.map(_with_copies, each.params))
        for each in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=equations)
