"""How hard XLA works on each stage: no harder than the stage's running time repays.

On a CPU, a stage compiles about 8 times as fast without optimisation, and twice as fast without XLA's fusion
emitters. Those pay in a loop of short steps, and in wide batches. The choice never depends on what ran
before, so a sweep that is run again rounds in the same way.
"""

import math
from typing import Any, NamedTuple

import jax
from jax.extend import core

from lpa_jax import _compiler, _machine
from lpa_jax._compiler import FAST_COMPILE, REPEATABLE_SUMS
from lpa_jax._remembered import remembered
from lpa_jax._stages import is_round, is_sealed, name_of
from lpa_jax.bandits.epochs import play_phase
from lpa_jax.sweeps.cutting import equations_in

_FEW_LANES = 256
"""A stage for more lanes is always optimised. That limits the loss if a loop runs longer than was guessed."""
_LITTLE_WORK = 2**28
"""Unoptimised code computes this many array elements in a few hundredths of a second."""
_MUCH_WORK = 2**32
"""This many take about as long as optimising does. From here on, a stage gets all of it.

The package's own calls need it only for many lanes, where `linalg.columnwise` takes over from LAPACK.
"""
_LONG_WORK = 2**35
"""This many take some seconds even in optimised code."""
_WORK_AN_EQUATION = 2**20
"""Optimising an equation takes about as long as this many elements do without it."""
_STEPS_OF_OURS, _STEPS_OF_THEIRS = 8, 1000
"""The guess for a loop whose length depends on the data, by whose code it is. Most of ours converge fast."""

# Stages are compiled side by side, so nothing is gained by splitting each.
_WHOLE = {"xla_cpu_parallel_codegen_split_count": 1}
_UNOPTIMISED = _WHOLE | FAST_COMPILE | {"xla_backend_optimization_level": 0}
_QUICK = _WHOLE | FAST_COMPILE | {"xla_backend_optimization_level": 1}
# XLA's default of 256-bit vectors leaves half of an AVX-512 unit idle.
_FOR_ROUNDS = _WHOLE | {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
# Where each core has its own lanes, splitting an operation over threads only adds the cost of waking them.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class Effort(NamedTuple):
    """What decides the compiler's options for the stages of one program."""

    lanes: int
    """The lanes of all batches together."""
    repeatable: bool
    """Whether a GPU must add in a fixed order."""
    launches: int = 1
    """How often each lane runs the program."""
    most: int = 2
    """A study's `optimize`: 1 leaves out the fusion emitters everywhere, and 0 all optimisation."""
    runs_once: bool = False
    """Whether the program will not be run again, so that optimising must repay itself in this one run."""

    def options(self, stage: core.Jaxpr) -> dict[str, Any]:
        if _compiler.on_cpu():
            fills_the_cores = self.lanes >= jax.local_device_count() >= _machine.cores()
            return _compiler.supported(self._on_a_cpu(stage) | (_ONE_THREAD if fills_the_cores else {}))
        return _compiler.supported(REPEATABLE_SUMS if self.repeatable else {})

    def _on_a_cpu(self, stage: core.Jaxpr) -> dict[str, Any]:
        if self.most == 0:
            return _UNOPTIMISED
        if _plays_rounds(stage):
            return _FOR_ROUNDS if self.most == 2 else _QUICK
        work = self.lanes * self.launches * _elements_made(stage, _STEPS_OF_THEIRS, _STEPS_OF_OURS)
        has_few_lanes, is_ours = self.lanes <= _FEW_LANES, any(map(is_sealed, stage.eqns))
        if has_few_lanes and (work < _LITTLE_WORK or not self._repays(stage)):
            return _UNOPTIMISED
        if self.most == 2 and work >= _MUCH_WORK and not (has_few_lanes and is_ours):
            return {}
        return _QUICK

    def _repays(self, stage: core.Jaxpr) -> bool:
        """Whether optimising wins back its time. A policy's loops go to its horizon, which is data."""
        if not self.runs_once or _plays_a_phase(stage):
            return True
        # Our solvers spend most of their steps in library calls, which gain nothing, so one step is counted.
        work = self.lanes * self.launches * _elements_made(stage, _STEPS_OF_THEIRS, 1)
        return work >= _WORK_AN_EQUATION * equations_in(stage)


def is_long_work(jaxpr: core.Jaxpr, lanes: int) -> bool:
    """Whether so many lanes may take more than seconds. A policy may, since its horizon is data."""
    work = lanes * _elements_made(jaxpr, _STEPS_OF_THEIRS, _STEPS_OF_OURS)
    return _plays_a_phase(jaxpr) or _plays_rounds(jaxpr) or work >= _LONG_WORK


def _plays_a_phase(jaxpr: core.Jaxpr) -> bool:
    return any(is_sealed(equation) and name_of(equation) == play_phase.__name__ for equation in jaxpr.eqns)


@remembered
def _plays_rounds(jaxpr: core.Jaxpr) -> bool:
    return any(
        is_round(equation) or any(map(_plays_rounds, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


@remembered
def _elements_made(jaxpr: core.Jaxpr, steps: int, sealed_steps: int) -> int:
    """An estimate of the array elements that one lane computes, over all steps of its loops.

    A loop of unknown length counts for `steps`, or inside a sealed call for `sealed_steps`.
    """
    return sum(
        _elements_made_by(equation, sealed_steps if is_sealed(equation) else steps, sealed_steps)
        for equation in jaxpr.eqns
    )


def _elements_made_by(equation: core.JaxprEqn, steps: int, sealed_steps: int) -> int:
    arrays = (*equation.invars, *equation.outvars)
    largest = max((math.prod(getattr(var.aval, "shape", ())) for var in arrays), default=0)
    inner = [_elements_made(jaxpr, steps, sealed_steps) for jaxpr in core.jaxprs_in_params(equation.params)]
    if equation.primitive.name == "while":
        return steps * sum(inner)
    one_of = min if equation.params.get("branches_platforms") else max
    return max(largest, equation.params.get("length", 1) * one_of(inner, default=0))
