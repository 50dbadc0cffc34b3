"""A policy's factory with its arguments, as a pytree.

Its numbers are leaves, so changing one compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from lpa_jax._nodes import Node, is_plain_function, static
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.constants import UNIT_SIZED, filled, left_out_of
from lpa_jax.bandits.phase import Phase


class Handover(NamedTuple):
    """A result of `then` that also updates the first phase, as a frame does with its estimate's status."""

    first: Phase
    second: Phase


@dataclasses.dataclass(frozen=True)
class Phases:
    """The functions that build a policy's phases, and what they need."""

    start: Callable[[Array, ArmSet, Any], Phase]
    then: Callable[[Any], Phase | Handover] | None
    changing_arms: bool
    keeps_rounds: bool
    """Whether `start` needs a concrete horizon on changing arms, to make room for every round."""
    needs_values: bool = False
    """Whether `start` sizes an array by the horizon or the exploration, which must then not be traced."""

    def with_parts(self, **parts: Any) -> "Phases":
        """The same policy with another design or estimator. Only a frame has such parts."""
        return self


class Arguments(Node):
    """Arguments by name. Whole numbers, strings and functions shape the program, and the rest are data."""

    fixed: tuple[tuple[str, Any], ...] = static()
    data: dict[str, Any]

    @classmethod
    def of(cls, values: Mapping[str, Any], also_fixed: tuple[str, ...] = ()) -> Self:
        fixed = {name: value for name, value in values.items() if name in also_fixed or _is_fixed(value)}
        return cls(tuple(fixed.items()), {name: values[name] for name in values if name not in fixed})

    def by_name(self) -> dict[str, Any]:
        return dict(self.fixed, **self.data)


def _is_fixed(value: Any) -> bool:
    return value is None or isinstance(value, int | str | tuple) or is_plain_function(value)


_NO_ARGUMENTS = Arguments.of({})


class Recipe(Node):
    """A factory and its arguments.

    The factory is called again, with traced numbers, wherever its phases are needed. It returns `Phases`, or
    a policy that has a recipe of its own.
    """

    factory: Callable[..., Any]
    given: Arguments
    parts: Arguments = _NO_ARGUMENTS
    """A design or an estimator, in place of the one that the factory passes to its frame."""
    known: Arguments = _NO_ARGUMENTS
    """Values for the constants that were left out, here or in a policy that the factory returns."""

    @property
    def arguments(self) -> dict[str, Any]:
        return self.given.by_name()

    def with_parts(self, **parts: Any) -> Self:
        return self.replace(parts=Arguments.of(self.parts.by_name() | parts))

    def told(self, known: Mapping[str, Any]) -> Self:
        """A copy that knows those of these constants which it lacks."""
        return self._knowing({name: known[name] for name in sorted(self.left_out()) if name in known})

    def left_out(self) -> set[str]:
        """The constants that it was neither given nor told."""
        levels = self._knowing(UNIT_SIZED)._levels()
        return set().union(*(left_out_of(level.given) for level in levels)) - self.known.by_name().keys()

    def outline(self) -> tuple[dict[str, Any], Phases]:
        """As `resolved`, with stand-ins for the constants that are not known yet."""
        return self._knowing(UNIT_SIZED).resolved()

    def resolved(self) -> tuple[dict[str, Any], Phases]:
        """The arguments of every factory on the way to the phases, inner ones first; and the phases."""
        levels = list(self._levels())
        arguments = {name: value for level in levels for name, value in level.arguments.items()}
        return arguments, levels[-1].made

    def phases(self) -> Phases:
        return self.resolved()[1]

    def _knowing(self, known: Mapping[str, Any]) -> Self:
        return self.replace(known=Arguments.of(dict(known) | self.known.by_name()))

    def _levels(self) -> Iterator["_Level"]:
        """Call the factory, and then that of each policy which it returns, down to the phases."""
        given, parts, known = self.arguments, self.parts.by_name(), self.known.by_name()
        arguments = filled(self.factory.__name__, given, known)
        made = self.factory(**arguments)
        if isinstance(made, Phases):
            yield _Level(given, arguments, made.with_parts(**parts))
            return
        if not isinstance(inner := getattr(made, "_recipe", None), Recipe):
            raise ValueError(
                f"{self.factory.__name__} must return a policy from lpa.parts.phased, or a frame."
            )
        yield _Level(given, arguments, made)
        yield from inner.with_parts(**parts)._knowing(known)._levels()

    def astype(self, dtype: DTypeLike) -> Self:
        """A copy with every real number cast to this dtype. Concrete numbers stay concrete."""

        def cast(leaf: Any) -> Any:
            if isinstance(leaf, float):
                return np.dtype(dtype).type(leaf)
            return leaf.astype(dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

        return jax.tree.map(cast, self)

    def valid(self) -> Array:
        """False if a traced number failed its check."""
        numbers = [value for value in self.given.data.values() if isinstance(value, Array)]
        return ~jnp.any(jnp.array([jnp.isnan(number).any() for number in numbers], bool))


class _Level(NamedTuple):
    """One call of a factory."""

    given: dict[str, Any]
    arguments: dict[str, Any]
    """The same, with a value for each constant that was left out."""
    made: Any
