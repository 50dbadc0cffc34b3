"""What a policy is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from lpa_jax.arms.sets import ArmSet


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Policy:
    """Three pure functions over a state, which is any pytree of arrays.

    A policy is a pytree too. A built-in one has its numbers as leaves, so other numbers compile nothing, and
    `vmap` works over them.

    Attributes:
        init: `init(key, arms, horizon) -> state`. `arms` is an `ArmSet` and `horizon` a Python integer.
        select: `select(key, state, available) -> arm`. `available` is a (K,) mask, and the chosen index
            must be one where it is true.
        update: `update(state, arm, reward) -> state`. In live use rewards may come late or out of order.

    Example:
        >>> first = lpa.Policy(lambda key, arms, horizon: 0, lambda key, t, mask: 0, lambda t, a, r: t + 1)
        >>> bandit = lpa.Bandit(lpa.arms.entries(1, 2), [[0, 1]])
        >>> float(lpa.simulate(key, first, bandit, 10).regret[-1])
        10.0
    """

    init: Callable[[Array, ArmSet, int], Any]
    select: Callable[[Array, Any, Array], Array]
    update: Callable[[Any, Array, Array], Any]

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        if isinstance(self.init, Start):
            return (self.init.options,), (self.init.function, self.select, self.update)
        return (), (self.init, self.select, self.update)

    @classmethod
    def tree_unflatten(cls, functions: tuple[Any, ...], options: Any) -> "Policy":
        init, select, update = functions
        return cls(Start(init, *options) if options else init, select, update)


@dataclasses.dataclass(frozen=True, eq=False)
class Start:
    """The `init` of a built-in policy: a function that all of its kind share, and this one's arguments."""

    function: Callable[..., Any]
    options: Any

    def __call__(self, key: Array, arms: ArmSet, horizon: int, **solved: Any) -> Any:
        return self.function(self.options, key, arms, horizon, **solved)


def as_policy(policy: Any) -> Policy:
    """Any object with the three functions, as a `Policy`."""
    if not all(callable(getattr(policy, name, None)) for name in ("init", "select", "update")):
        hint = "call it first, as in oful()" if callable(policy) else "build one with lpa.Policy"
        raise ValueError(f"policy must have the functions init, select and update; {hint}.")
    return Policy(policy.init, policy.select, policy.update)
