"""What a policy is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from lpa_jax.arms.sets import ArmSet


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Policy:
    """Three pure functions over a state, which is any pytree of arrays.

    Attributes:
        init: `init(key, arms, horizon) -> state`. `arms` is an `ArmSet` and `horizon` a Python integer.
        select: `select(key, state, available) -> arm`. `available` is a (K,) mask, and the chosen index
            must be one where it is true.
        update: `update(state, arm, reward) -> state`. In live use rewards may come late or out of order.
    """

    init: Callable[[Array, ArmSet, int], Any]
    select: Callable[[Array, Any, Array], Array]
    update: Callable[[Any, Array, Array], Any]


def as_policy(policy: Any) -> Policy:
    """Any object with the three functions, as a `Policy`."""
    if not all(callable(getattr(policy, name, None)) for name in ("init", "select", "update")):
        hint = "call it first, as in oful()" if callable(policy) else "build one with lpa.Policy"
        raise ValueError(f"policy must have the functions init, select and update; {hint}.")
    return Policy(policy.init, policy.select, policy.update)
