"""A policy's factory with its arguments, as a pytree.

Its numbers are leaves, so changing one compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from lpa_jax._nodes import is_plain_function
from lpa_jax.arms.sets import ArmSet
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

    @classmethod
    def of(
        cls, factory: Callable[..., Any], arguments: Mapping[str, Any], static: tuple[str, ...] = ()
    ) -> Self:
        fixed = {name: value for name, value in arguments.items() if name in static or _is_static(value)}
        return cls(factory, tuple(fixed.items()), {k: v for k, v in arguments.items() if k not in fixed})

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.data, self.overrides), (self.factory, self.static)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], children: Any) -> Self:
        return cls(*structure, *children)

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self.static, **self.data)

    def with_parts(self, **parts: Any) -> "Recipe":
        """A copy that uses another design or estimator in the frame that this policy is built on."""
        earlier = {} if self.overrides is None else self.overrides.arguments
        return dataclasses.replace(self, overrides=Recipe.of(dict, earlier | parts))

    def innermost(self) -> tuple[dict[str, Any], Stages]:
        """The arguments of the factory that gives the stages, such as a frame, and those stages."""
        arguments, overrides = self.arguments, {} if self.overrides is None else self.overrides.arguments
        if {"design", "estimator", "exploration"} <= arguments.keys():
            arguments, overrides = arguments | overrides, {}
        made = self.factory(**arguments)
        if isinstance(made, Stages):
            return arguments, made
        if (inner := recipe_of(made)) is None:
            raise ValueError(
                f"{self.factory.__name__} must return a policy from lpa.parts.phased, or a frame."
            )
        return (inner.with_parts(**overrides) if overrides else inner).innermost()

    def stages(self) -> Stages:
        return self.innermost()[1]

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
