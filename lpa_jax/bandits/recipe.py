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

from lpa_jax._nodes import is_plain_function
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.constants import UNIT_SIZED, filled, left_out_of
from lpa_jax.bandits.phase import Phase


class Handover(NamedTuple):
    """A result of `then` that also updates the first phase, as a frame does with its estimate and status."""

    first: Phase
    second: Phase


class Stages(NamedTuple):
    """The functions that build a policy's phases, and what they need."""

    start: Callable[[Array, ArmSet, Any], Phase]
    then: Callable[[Any], Phase | Handover] | None
    changing_arms: bool
    needs_values: bool
    """Whether `start` sizes an array by the horizon or the exploration, which must then not be traced."""
    keeps_rounds: bool
    """Whether `start` needs a concrete horizon on changing arms, to make room for every round."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """A factory and its arguments.

    The factory is called again, with traced numbers, wherever its stages are needed.

    It returns `Stages`, or a policy that has a recipe of its own.
    """

    factory: Callable[..., Any]
    static: tuple[tuple[str, Any], ...]
    data: dict[str, Any]
    overrides: "Recipe | None" = None
    """Arguments that replace those which the factory passes to its frame, such as another estimator."""
    known: "Recipe | None" = None
    """Values for the constants that were left out, here or in a policy that the factory returns."""

    @classmethod
    def of(
        cls, factory: Callable[..., Any], arguments: Mapping[str, Any], static: tuple[str, ...] = ()
    ) -> Self:
        fixed = {name: value for name, value in arguments.items() if name in static or _is_static(value)}
        return cls(factory, tuple(fixed.items()), {k: v for k, v in arguments.items() if k not in fixed})

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.data, self.overrides, self.known), (self.factory, self.static)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], children: Any) -> Self:
        return cls(*structure, *children)

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self.static, **self.data)

    def with_parts(self, **parts: Any) -> "Recipe":
        """A copy that uses another design or estimator in the frame that this policy is built on."""
        return dataclasses.replace(self, overrides=Recipe.of(dict, _held_by(self.overrides) | parts))

    def told(self, known: Mapping[str, Any]) -> "Recipe":
        """A copy that knows those of these constants which it lacks."""
        new = {name: known[name] for name in sorted(self.left_out()) if name in known}
        return self._knowing(new)

    def left_out(self) -> set[str]:
        """The constants that it was neither given nor told."""
        levels = self._knowing(UNIT_SIZED)._levels()
        return set().union(*(left_out_of(level.given) for level in levels)) - _held_by(self.known).keys()

    def outline(self) -> tuple[dict[str, Any], Stages]:
        """As `resolved`, with stand-ins for the constants that are not known yet."""
        return self._knowing(UNIT_SIZED).resolved()

    def resolved(self) -> tuple[dict[str, Any], Stages]:
        """The stages, and the arguments of every factory on the way to them. Inner ones take precedence."""
        levels = list(self._levels())
        return {name: value for level in levels for name, value in level.arguments.items()}, levels[-1].made

    def stages(self) -> Stages:
        return self.resolved()[1]

    def _knowing(self, known: Mapping[str, Any]) -> "Recipe":
        if not known:
            return self
        return dataclasses.replace(self, known=Recipe.of(dict, dict(known) | _held_by(self.known)))

    def _levels(self) -> Iterator["_Level"]:
        """Call the factory, and then that of each policy which it returns, down to the stages."""
        given, overrides, known = self.arguments, _held_by(self.overrides), _held_by(self.known)
        if {"design", "estimator", "exploration"} <= given.keys():
            given, overrides = given | overrides, {}
        arguments = filled(self.factory.__name__, given, known)
        made = self.factory(**arguments)
        yield _Level(given, arguments, made)
        if isinstance(made, Stages):
            return
        if (inner := recipe_of(made)) is None:
            raise ValueError(
                f"{self.factory.__name__} must return a policy from lpa.parts.phased, or a frame."
            )
        yield from (inner.with_parts(**overrides) if overrides else inner)._knowing(known)._levels()

    def astype(self, dtype: DTypeLike) -> Self:
        """A copy with every real number cast to this dtype. Concrete numbers stay concrete."""

        def cast(leaf: Any) -> Any:
            if isinstance(leaf, float):
                return np.dtype(dtype).type(leaf)
            return leaf.astype(dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

        return jax.tree.map(cast, self)

    def valid(self) -> Array:
        """False if a traced number failed its check."""
        numbers = [value for value in self.data.values() if isinstance(value, Array)]
        return ~jnp.any(jnp.array([jnp.isnan(number).any() for number in numbers], bool))


class _Level(NamedTuple):
    """One call of a factory."""

    given: dict[str, Any]
    arguments: dict[str, Any]
    """The same, with a value for each constant that was left out."""
    made: Any


def _held_by(recipe: Recipe | None) -> dict[str, Any]:
    return {} if recipe is None else recipe.arguments


def _is_static(value: Any) -> bool:
    return value is None or isinstance(value, int | str | tuple) or is_plain_function(value)


@dataclasses.dataclass(frozen=True, eq=False)
class Start:
    """The `init` of a policy that is made of phases."""

    function: Callable[..., Any]
    recipe: Recipe

    def __call__(self, key: Array, arms: ArmSet, horizon: int) -> Any:
        return self.function(self.recipe, key, arms, horizon)


def recipe_of(policy: Any) -> Recipe | None:
    start = getattr(policy, "init", None)
    return start.recipe if isinstance(start, Start) else None
