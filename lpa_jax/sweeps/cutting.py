"""Cut a trial's jaxpr into stages: each large sealed call, and each run of equations between them.

The arrays that the trial closes over, and the numbers that it passes to a sealed call, become data.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from lpa_jax._remembered import remembered
from lpa_jax._stages import is_open, is_report, is_sealed, name_of

_LEAST_EQUATIONS = 40
"""A smaller call compiles about as fast as an empty program does, so it stays with its neighbours."""
BETWEEN_CALLS = "trial"
"""The name of a stage that is made of the trial's own equations."""


class Piece(NamedTuple):
    """The jaxpr of one stage. Its variables are shared with the other pieces of the trial."""

    name: str
    jaxpr: core.Jaxpr


class Pieces(NamedTuple):
    pieces: list[Piece]
    arguments: list[core.Var]
    constants: dict[core.Var, Any]
    results: list[core.Var]

    def whole(self) -> core.Jaxpr:
        """All pieces as one jaxpr, of the arguments and then the constants."""
        equations = [equation for piece in self.pieces for equation in piece.jaxpr.eqns]
        return _jaxpr([*self.arguments, *self.constants], self.results, equations)


class _Marked(NamedTuple):
    equation: core.JaxprEqn
    stage: tuple[str, int]
    """The name and the number of the stage that it belongs to."""


def cut(traced: core.ClosedJaxpr, with_reports: bool) -> Pieces:
    """The stages in the order in which they run. Equations that no result needs are dropped.

    With `with_reports`, each status that the trial has passed to `_stages.report` is a further result.
    """
    flat = _Flattener()
    arguments = [core.Var(var.aval) for var in traced.jaxpr.invars]
    results = [flat.as_variable(atom) for atom in flat.inline(traced, arguments, BETWEEN_CALLS)]
    results += flat.reports if with_reports else []
    marked = _needed(flat.marked, results)

    groups = [(stage[0], [each.equation for each in run]) for stage, run in _by_stage(marked)]
    pieces, wanted = [], set(results)
    for name, equations in reversed(groups):
        made = dict.fromkeys(var for equation in equations for var in equation.outvars)
        inputs = [var for var in variables_read(equations) if var not in made]
        # A sealed call keeps all of its results, so that its program does not depend on which are used.
        is_call = len(equations) == 1 and _stands_alone(equations[0])
        outputs = [var for var in made if is_call or var in wanted]
        pieces.append(Piece(name, _jaxpr(inputs, outputs, equations)))
        wanted.update(inputs)
    constants = {var: value for var, value in flat.constants.items() if var in wanted}
    return Pieces(pieces[::-1], arguments, constants, results)


def copying(variables: list[core.Var]) -> Piece:
    """A piece that returns its inputs."""
    return Piece("copy", _jaxpr(variables, variables, []))


def of_one_equation(equation: core.JaxprEqn) -> core.Jaxpr:
    """The equation as a function of the variables that it reads."""
    return _jaxpr(variables_read([equation]), equation.outvars, [equation])


class _Flattener:
    """Collects a jaxpr's equations, and those of the calls that have to be opened."""

    def __init__(self) -> None:
        self.marked: list[_Marked] = []
        self.constants: dict[core.Var, Any] = {}
        self.reports: list[core.Var] = []
        self._cuts = 0

    def inline(self, closed: core.ClosedJaxpr, arguments: Sequence[Any], name: str) -> list[Any]:
        """Add the equations of a jaxpr under new variables, and give its results."""
        jaxpr = closed.jaxpr
        renamed = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            renamed[var] = self._constant(var.aval, value)

        def read(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return renamed[atom]
            return self.as_variable(atom) if np.ndim(atom.val) else atom

        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            renamed.update(zip(equation.outvars, self._add(equation, inputs, name), strict=True))
        return list(map(read, jaxpr.outvars))

    def _add(self, equation: core.JaxprEqn, inputs: list[Any], name: str) -> list[Any]:
        if _holds_stages_or_arrays(equation):
            is_stage = is_open(equation)
            inputs = list(map(self.as_variable, inputs)) if is_stage else inputs
            self._cuts += is_stage
            outputs = self.inline(equation.params["jaxpr"], inputs, name_of(equation) if is_stage else name)
            self._cuts += is_stage
            return outputs

        alone, outputs = _stands_alone(equation), [core.Var(var.aval) for var in equation.outvars]
        inputs = list(map(self.as_variable, inputs)) if alone else inputs
        stage = name_of(equation) if alone else name, self._cuts + alone
        self.marked.append(_Marked(equation.replace(invars=inputs, outvars=outputs), stage))
        self.reports += outputs if is_report(equation) else []
        self._cuts += 2 * alone
        return outputs

    def as_variable(self, atom: Any) -> core.Var:
        return self._constant(atom.aval, atom.val) if isinstance(atom, core.Literal) else atom

    def _constant(self, aval: Any, value: Any) -> core.Var:
        self.constants[var := core.Var(aval)] = value
        return var


def _stands_alone(equation: core.JaxprEqn) -> bool:
    return is_sealed(equation) and equations_in(equation.params["jaxpr"].jaxpr) >= _LEAST_EQUATIONS


def _holds_stages_or_arrays(equation: core.JaxprEqn) -> bool:
    """Whether it is a call to be opened. A loop or a branch is never opened."""
    if equation.primitive.name != "jit" or is_sealed(equation):
        return False
    inner = equation.params["jaxpr"]
    return (
        is_open(equation)
        or bool(inner.consts)
        or any(
            _stands_alone(each) or is_report(each) or _holds_stages_or_arrays(each)
            for each in inner.jaxpr.eqns
        )
    )


@remembered
def equations_in(jaxpr: core.Jaxpr) -> int:
    """The number of equations, with those of a call counted again at each use, as XLA compiles them."""
    return sum(1 + sum(map(equations_in, core.jaxprs_in_params(each.params))) for each in jaxpr.eqns)


def _needed(marked: list[_Marked], results: list[core.Var]) -> list[_Marked]:
    kept, wanted = [], set(results)
    for each in reversed(marked):
        if each.equation.effects or _has_state(each.equation) or wanted.intersection(each.equation.outvars):
            kept.append(each)
            wanted.update(variables_read([each.equation]))
    return kept[::-1]


def _by_stage(marked: list[_Marked]) -> Any:
    # Only arrays can pass from one program to the next.
    if any(_has_state(each.equation) for each in marked):
        return [((BETWEEN_CALLS, 0), marked)]
    return itertools.groupby(marked, lambda each: each.stage)


def _has_state(equation: core.JaxprEqn) -> bool:
    """Whether it makes something other than an array, such as a mutable reference."""
    return not all(isinstance(var.aval, jax.core.ShapedArray) for var in equation.outvars)


def variables_read(equations: list[core.JaxprEqn]) -> list[core.Var]:
    atoms = (atom for equation in equations for atom in equation.invars)
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))


def _jaxpr(inputs: list[core.Var], outputs: list[core.Var], equations: list[core.JaxprEqn]) -> core.Jaxpr:
    source = core.DebugInfo("sweep", "a stage of the trial", None, None)
    return core.Jaxpr([], inputs, outputs, equations, debug_info=source)
