"""The protocol of a policy: `init`, `select` and `update`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.recipe import Start


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Policy:
    """Three pure functions over a state, which is any pytree of arrays.

    A policy is a pytree too. A built-in one has its numbers as leaves, so other numbers compile nothing, and
    `vmap` works over them. For speed, and for arms that change, build yours with `parts.phased`.

    Attributes:
        init: `init(key, arms, horizon) -> state`. `arms` is an `ArmSet` and `horizon` a Python integer.
        select: `select(key, state, available) -> arm`. `available` is a (K,) mask, and the chosen index
            must be one where it is true.
        update: `update(state, arm, reward) -> state`. In live use rewards may come late or out of order.
        estimate: `estimate(state) -> matrix`, if the policy has an estimate of Θ* for `Trace.estimate`.

    Examples:
        >>> first = lpa.Policy(lambda key, arms, horizon: 0, lambda key, t, mask: 0, lambda t, a, r: t + 1)
        >>> bandit = lpa.Bandit(lpa.arms.entries(1, 2), [[0, 1]])
        >>> float(lpa.simulate(key, first, bandit, 10).regret[-1])
        10.0
    """

    init: Callable[[Array, ArmSet, int], Any]
    select: Callable[[Array, Any, Array], Array]
    update: Callable[[Any, Array, Array], Any]
    estimate: Callable[[Any], Array | None] | None = None

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        if isinstance(self.init, Start):
            return (self.init.recipe,), (self.init.function, self.select, self.update, self.estimate)
        return (), (self.init, self.select, self.update, self.estimate)

    @classmethod
    def tree_unflatten(cls, functions: tuple[Any, ...], recipe: Any) -> "Policy":
        init, *others = functions
        return cls(Start(init, *recipe) if recipe else init, *others)


def as_policy(policy: Any) -> Policy:
    """Any object with the three functions, as a `Policy`."""
    if not all(callable(getattr(policy, name, None)) for name in ("init", "select", "update")):
        hint = "call it first, as in oful()" if callable(policy) else "build one with lpa.Policy"
        raise ValueError(f"policy must have the functions init, select and update; {hint}.")
    return Policy(
        policy.init, policy.select, policy.update, policy.estimate if type(policy) is Policy else None
    )
