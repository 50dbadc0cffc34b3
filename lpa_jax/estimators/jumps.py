"""Find the inputs in which a derivative would miss a jump of a random function.

A function built from continuous operations is continuous, so a jump needs an operation that compares or
rounds real numbers. If those numbers do not depend on a continuous random variable, the jump has a fixed
place, and the derivative is right everywhere else. If they depend on both that and an input, the input
changes the chance of each side, and the derivative in it is biased.

The search errs on the safe side: `where(x > 0, x, 0)` is continuous, and is found all the same.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lpa_jax._jax import Scalar, T

_ROUNDING = {"floor", "ceil", "round", "sign", "rem"}
_HARMLESS = {"is_finite", "lu"}
"""They have discrete results, but neither a test for overflow nor a choice of pivots makes a value jump."""
_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call", "remat2", "closed_call"}
"""The primitives whose inputs and results are, one for one, those of a single inner jaxpr."""


class _Dependence(NamedTuple):
    """What is known of one variable. The sets hold the positions of inputs."""

    moves_with: frozenset[int] = frozenset()
    jumps_with: frozenset[int] = frozenset()
    is_random: bool = False
    is_zero: bool = False


def continuous_call(function: Callable[[], T], jump: Scalar = 0.0) -> T:
    """Return `function()`, and vouch that it is continuous, despite its comparisons, if `jump` is zero."""

    def vouched_continuous(jump: Scalar) -> T:
        return function()

    return jax.jit(vouched_continuous)(jump)


def inputs_with_jumps(traced: core.ClosedJaxpr) -> frozenset[int]:
    """The positions of the constants in which a derivative would miss a jump. The arguments are random."""
    jaxpr = traced.jaxpr
    known = {variable: _Dependence(frozenset([i])) for i, variable in enumerate(jaxpr.constvars)}
    known |= dict.fromkeys(jaxpr.invars, _Dependence(is_random=True))
    return _merged(_follow(jaxpr, known)).jumps_with


def _follow(jaxpr: core.Jaxpr, known: dict[core.Var, _Dependence]) -> list[_Dependence]:
    """What the jaxpr's results depend on, given what its inputs do."""

    def look_up(atom: Any) -> _Dependence:
        if isinstance(atom, core.Literal):
            return _Dependence(is_zero=not np.any(atom.val))
        return known.get(atom, _Dependence())

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(look_up, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(look_up, jaxpr.outvars))


def _results(equation: core.JaxprEqn, inputs: Sequence[_Dependence]) -> list[_Dependence]:
    merged, inner = _merged(inputs), list(core.jaxprs_in_params(equation.params))
    if equation.params.get("name") == "vouched_continuous" and inputs[-1].is_zero:
        return [merged] * len(equation.outvars)
    if equation.primitive.name in _CALLS:
        return _follow(inner[0], dict(zip(inner[0].invars, inputs, strict=True)))
    if inner:
        # In a loop or a condition, any input may reach any place.
        ends = [end for each in inner for end in _follow(each, dict.fromkeys(each.invars, merged))]
        return [_merged([merged, *ends])] * len(equation.outvars)
    # Between its jumps, a discrete result stands still.
    discrete = _Dependence(jumps_with=merged.jumps_with.union(merged.moves_with if merged.is_random else ()))
    return [discrete if _may_jump(equation, result) else merged for result in equation.outvars]


def _may_jump(equation: core.JaxprEqn, result: core.Var) -> bool:
    """Whether this result of a simple operation may jump as its real inputs move."""
    name, inputs = equation.primitive.name, equation.invars
    tests_for_nan = name in ("eq", "ne") and inputs[0] is inputs[1]
    if name in _HARMLESS or tests_for_nan or not any(map(_is_real, inputs)):
        return False
    # Sorted keys are continuous, but whatever is put in their order is not.
    is_reordered = name == "sort" and result is not equation.outvars[0]
    return name in _ROUNDING or is_reordered or not _is_real(result)


def _merged(parts: Iterable[_Dependence]) -> _Dependence:
    moves_with, jumps_with, is_random, _ = zip(_Dependence(), *parts, strict=True)
    return _Dependence(frozenset().union(*moves_with), frozenset().union(*jumps_with), any(is_random))


def _is_real(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)
