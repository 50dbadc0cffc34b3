"""Make each launch of a study once, and trace each of its steps once."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from lpa_jax.studies.trials import ReadsArrays
from lpa_jax.sweeps.batches import Program
from lpa_jax.sweeps.launches import Launch

NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Launcher:
    """It serves one run, so the next run traces the user's code anew.

    Attributes:
        steps: The step behind each launch.
        work: The rounds or samples that each launch has for one seed.
    """

    def __init__(self, dtype: str) -> None:
        self._dtype = dtype
        self._programs: dict[Hashable, Program | Exception] = {}
        self._launches: dict[Hashable, Launch] = {}
        self.steps: dict[Launch, Any] = {}
        self.work: dict[Launch, int] = {}

    def launch(
        self, step: Any, earlier: tuple[Launch, ...], numbers: dict[str, Any], work: int = 1
    ) -> Launch:
        """The launch of `step(key, the results of earlier, numbers)`."""
        numbers = jax.tree.map(self._as_array, numbers, is_leaf=lambda value: isinstance(value, list))
        leaves, structure = jax.tree.flatten(numbers)
        form = _identity(step), structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        identity = form, earlier, tuple(leaf.tobytes() for leaf in leaves)
        if identity not in self._launches:
            launch = Launch(self._program(form, step, earlier, numbers), numbers, earlier)
            self._launches[identity], self.steps[launch], self.work[launch] = launch, step, work
        return self._launches[identity]

    def _program(self, form: Hashable, step: Any, earlier: tuple[Launch, ...], numbers: Any) -> Program:
        """A step that cannot be traced with these numbers is not tried again for each cell."""
        results = tuple(each.program.result for each in earlier)
        leaves, structure = jax.tree.flatten(results)
        identity = form, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if identity not in self._programs:
            try:
                made = Program(lambda key, own, numbers: step(key, own[0], numbers), (results, {}), numbers)
            except (ReadsArrays, *NEEDS_A_VALUE) as error:
                self._programs[identity] = error
            else:
                self._programs[identity] = made
        if isinstance(program := self._programs[identity], Exception):
            raise program.with_traceback(None)
        return program

    def _as_array(self, value: Any) -> np.ndarray:
        return np.asarray(value, value.dtype if isinstance(value, np.generic) else self._dtype)


def _identity(step: Any) -> Hashable:
    """Steps are equal if their numbers and names are, and their functions and arrays are the same objects."""
    leaves, structure = jax.tree.flatten(step)
    return structure, tuple(repr(x) if isinstance(x, int | float | str) else _Same(x) for x in leaves)


class _Same:
    """A key that goes by an object's identity, and keeps the object alive."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._value is other._value
