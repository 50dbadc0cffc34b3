"""Find the line of the user's code at which a NaN first arises in one seed.

JAX's own search would stop inside this package, which marks a bad value by NaN on purpose. So the seed's
jaxpr is run again one equation at a time, and each equation's traceback says whose line it is.
"""

import contextlib
import functools
import linecache
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lpa_jax._stages import is_sealed
from lpa_jax.sweeps.cutting import of_one_equation, variables_read

_OURS = f"{Path(__file__).parents[1]}{os.sep}"
_JAX = f"{Path(jax.__file__).parent}{os.sep}"


class _Origin(NamedTuple):
    """A line of the user's at which an operation made a NaN from inputs that had none."""

    line: str
    is_own: bool
    """Whether that operation is the user's own, and not one inside a call of this package."""


_Call: TypeAlias = tuple[core.ClosedJaxpr, list[Any], list[Any]]
"""An inner jaxpr, with the inputs and the outputs of one of its runs."""


def first_nan(traced: core.ClosedJaxpr, arguments: Sequence[Any]) -> str | None:
    """The user's line, as a traceback shows it. It is `None` if no NaN arises when the seed runs alone."""
    origin = _search(traced, arguments, is_inner=False)
    return None if origin is None else origin.line


def _search(closed: core.ClosedJaxpr, arguments: Sequence[Any], is_inner: bool) -> _Origin | None:
    """The first origin in the user's own code, or else the first of any."""
    values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    values.update(zip(closed.jaxpr.invars, arguments, strict=True))
    first, without_nan = None, []
    for equation in closed.jaxpr.eqns:
        computed = [values[var] for var in variables_read([equation])]
        outputs = jax.core.eval_jaxpr(of_one_equation(equation), [], *computed)
        values.update(zip(equation.outvars, outputs, strict=True))
        inputs = [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in equation.invars]
        if not _has_nan(outputs):
            without_nan.append((equation, inputs))
        elif not _has_nan(computed):
            failed = (call for call in _calls(equation, inputs) if _has_nan(call[2]))
            origin = _search(*call[:2], is_inner=True) if (call := next(failed, None)) else None
            origin = origin or _origin_of(equation)
            if origin is not None and origin.is_own:
                return origin
            first = first or (origin if computed else None)

    # A NaN score makes only a bad choice. So a loop over rounds may hold a NaN that it never returns.
    for equation, inputs in without_nan if is_inner else ():
        for inner, given, _ in _calls(equation, inputs):
            if (origin := _search(inner, given, is_inner=True)) is not None and origin.is_own:
                return origin
    return first


def _calls(equation: core.JaxprEqn, inputs: list[Any]) -> Iterator[_Call]:
    """Each run of the jaxpr in a loop, a branch or a call that may hold the user's code."""
    name, parameters = equation.primitive.name, equation.params
    if name == "while":
        yield from _steps_of_while(parameters, inputs)
    elif name == "scan":
        yield from _steps_of_scan(equation, inputs)
    elif name == "cond":
        branch = parameters["branches"][int(inputs[0])]
        yield branch, inputs[1:], _compiled(branch)(*inputs[1:])
    elif name == "jit" and not is_sealed(equation):
        inner = parameters["jaxpr"]
        if _JAX not in (inner.jaxpr.debug_info.func_src_info or ""):
            yield inner, inputs, _compiled(inner)(*inputs)


def _steps_of_while(parameters: dict[str, Any], inputs: list[Any]) -> Iterator[_Call]:
    split = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
    for_condition, for_body, state = inputs[: split[0]], inputs[split[0] : split[1]], inputs[split[1] :]
    while _compiled(parameters["cond_jaxpr"])(*for_condition, *state)[0]:
        given = [*for_body, *state]
        state = _compiled(parameters["body_jaxpr"])(*given)
        yield parameters["body_jaxpr"], given, state


def _steps_of_scan(equation: core.JaxprEqn, inputs: list[Any]) -> Iterator[_Call]:
    # The body lacks the leading axis of what is scanned over, and of what is stacked.
    body, steps = equation.params["jaxpr"], range(equation.params["length"])
    unscanned = sum(jnp.ndim(x) == aval.ndim for x, aval in zip(inputs, body.in_avals, strict=True))
    results: list[Any] = [var.aval for var in equation.outvars]
    carried = sum(result.ndim == aval.ndim for result, aval in zip(results, body.out_avals, strict=True))
    fixed, state, scanned = (
        inputs[: unscanned - carried],
        inputs[unscanned - carried : unscanned],
        inputs[unscanned:],
    )
    for step in reversed(steps) if equation.params["reverse"] else steps:
        given = [*fixed, *state, *(x[step] for x in scanned)]
        outputs = _compiled(body)(*given)
        state = outputs[:carried]
        yield body, given, outputs


@functools.lru_cache(maxsize=64)
def _compiled(closed: core.ClosedJaxpr) -> Callable[..., list[Any]]:
    return jax.jit(core.jaxpr_as_fun(closed))


def _has_nan(arrays: Sequence[Any]) -> bool:
    return any(jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact) and np.isnan(x).any() for x in arrays)


def _origin_of(equation: core.JaxprEqn) -> _Origin | None:
    traceback, is_own = equation.source_info.traceback, True
    frames: list[Any] = traceback.frames if traceback else []
    for frame in frames:
        if frame.file_name.startswith(_OURS):
            is_own = False
        elif not frame.file_name.startswith((_JAX, contextlib.__file__)):
            place = f'File "{frame.file_name}", line {frame.line_num}, in {frame.function_name}'
            return _Origin(
                f"{place}\n    {linecache.getline(frame.file_name, frame.line_num).strip()}", is_own
            )
    return None
