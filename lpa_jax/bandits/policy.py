"""A policy: the three functions that users see, and the phases that `simulate` and `Live` play."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from lpa_jax import _checks as check
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits import progress
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Phase, Pulls
from lpa_jax.bandits.progress import Progress
from lpa_jax.bandits.recipe import Recipe
from lpa_jax.families import GAUSSIAN, Family, as_family


class Policy(Node):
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

    def _begin(self, key: Array, arms: ArmSet, horizon: Any) -> Progress:
        """The state of a run, in which the three functions are one phase."""
        if arms.changing:
            raise ValueError(
                "policy cannot run on arms that change from round to round, since its select does not see "
                "them; build it with lpa.parts.phased(..., changing_arms=True)."
            )
        state = self.init(key, arms, check.whole("horizon", horizon))
        return progress.of_one_phase(_RoundByRound(state, self.select, self.update, self.estimate), arms)

    @staticmethod
    def _own_state(state: Progress) -> Any:
        """What the three functions take for the state of a run."""
        return state.phases[0].state  # type: ignore[attr-defined]

    @property
    def _family(self) -> Family:
        """The family of the rewards that it expects."""
        return GAUSSIAN


class _RoundByRound(Phase):
    state: Any
    select: Callable[..., Array]
    update: Callable[..., Any]
    estimator: Callable[[Any], Array | None] | None

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        available = jnp.ones(len(offer.arms), bool) if offer.available is None else offer.available
        return self.select(key, self.state, available)

    def react(self, pull: Pulls) -> Self:
        return self.replace(state=self.update(self.state, pull.arm, pull.reward))

    @property
    def estimate(self) -> Array | None:
        return None if self.estimator is None else self.estimator(self.state)

    def _leave_design(self, logged: bool) -> Self:
        """The functions may wrap a built-in policy, whose state must hear of it."""
        if not isinstance(self.state, Progress):
            return self
        return self.replace(state=progress.leave_design(self.state, logged))


class Phased(Policy):
    """A policy that is written as phases. Its three functions follow from them."""

    _recipe: Recipe = dataclasses.field(kw_only=True)
    select = staticmethod(progress.select)
    update = staticmethod(progress.update)
    estimate = staticmethod(progress.estimate)  # type: ignore[assignment]

    def __init__(self, recipe: Recipe) -> None:
        vars(self).update(_recipe=recipe)

    @property  # type: ignore[misc]
    def init(self) -> Partial:
        return Partial(progress.init, self._recipe)

    def _begin(self, key: Array, arms: ArmSet, horizon: Any) -> Progress:
        return progress.begin(self._recipe, key, arms, horizon)

    @staticmethod
    def _own_state(state: Progress) -> Progress:
        return state

    @property
    def _family(self) -> Family:
        return as_family(self._recipe.outline()[0].get("family", GAUSSIAN))


def as_policy(policy: Any) -> Policy:
    """Any object with the three functions, as a `Policy`."""
    if not all(callable(getattr(policy, name, None)) for name in ("init", "select", "update")):
        hint = "call it first, as in oful()" if callable(policy) else "build one with lpa.Policy"
        raise ValueError(f"policy must have the functions init, select and update; {hint}.")
    return policy if isinstance(policy, Policy) else Policy(policy.init, policy.select, policy.update)


def recipe_in(policy: Policy) -> Recipe | None:
    """The recipe of a policy, or of the one whose `init` it borrows."""
    return next(filter(_is_recipe, jax.tree.leaves(policy, is_leaf=_is_recipe)), None)


def with_recipe(policy: Policy, change: Callable[[Recipe], Recipe]) -> Policy:
    return jax.tree.map(lambda node: change(node) if _is_recipe(node) else node, policy, is_leaf=_is_recipe)


def _is_recipe(node: Any) -> bool:
    return isinstance(node, Recipe)
