"""An environment bound to one run's key and horizon, with checks on what it returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, where
from lpa_jax._nodes import Node
from lpa_jax.arms.changing import ChangingArms, as_round, rounds_to_sample
from lpa_jax.arms.sets import ArmSet, as_arms
from lpa_jax.bandits.environment import Environment
from lpa_jax.bandits.offer import Offer

_FIRST_STREAM = 2**30
"""The environment's random streams fold numbers from here up into the run's key.

Blocks fold in their first round, which is lower.
"""
_INIT, _OFFERS, _STEPS, _PREVIEW = range(4)


class RoundData(NamedTuple):
    """What one round offers, and the arms' means."""

    offer: Offer
    """Its `arms` field is `None` if the arms are fixed."""
    means: Array


class Game(Node):
    """An environment with the key and the horizon of one run."""

    key: Array
    environment: Environment
    arms: ArmSet | None
    """The fixed arms, or `None` if they change from round to round."""
    horizon: Array
    masked: bool
    stateful: bool

    @property
    def has_fixed_means(self) -> bool:
        """Whether nothing but the noise differs from round to round."""
        return self.arms is not None and not self.masked and not self.stateful

    def first_state(self) -> Any:
        return jax.tree.map(jnp.asarray, self.environment.init(self._stream(_INIT)))

    def offer_key(self, t: Array) -> Array:
        return jax.random.fold_in(self._stream(_OFFERS), t)

    def round_data(self, state: Any, t: Array, key: Array | None = None) -> RoundData:
        """Round t's offer and means.

        A caller that has computed `offer_key(t)` already may pass it as `key`.
        """
        offer = _checked_offer(self.environment, self.offer_key(t) if key is None else key, state, t)
        arms = self.completed(offer).arms
        means = jnp.asarray(
            check.real("The environment's means", self.environment.means(state, arms)), arms.dtype
        )
        check.has_shape("What the environment's means returned", means, (len(arms),))
        return RoundData(offer, means)

    def completed(self, offer: Offer) -> Offer:
        """Fill in the fixed arms, which an environment may leave out of its offer."""
        return offer if self.arms is None else offer.replace(arms=self.arms)

    def next_state(self, state: Any, t: Array, arm: Array, reward: Array) -> Any:
        """Step the environment, except after the last round, in whose state the recommendation is judged."""
        stepped = self.environment.step(jax.random.fold_in(self._stream(_STEPS), t), state, arm, reward)
        return where(t < self.horizon - 1, stepped, state)

    def shapes(self) -> ArmSet:
        """An arm set with the shape and the dtype of a round's arms. Its leaves may be abstract."""
        if self.arms is not None:
            return self.arms
        return jax.eval_shape(lambda: self.round_data(self.first_state(), jnp.int32(0)).offer.arms)

    def arms_to_start_from(self) -> ArmSet:
        return _preview(self) if self.arms is None else self.arms

    def _stream(self, number: int) -> Array:
        return jax.random.fold_in(self.key, _FIRST_STREAM + number)


def new_game(key: Array, environment: Environment, horizon: Any) -> Game:
    if not isinstance(environment, Environment):
        raise ValueError(
            f"bandit is a {type(environment).__name__}; build it with lpa.Bandit(arms, theta), or subclass "
            "lpa.Environment."
        )
    # A new function is traced anew, so the shapes follow an edit to the environment's code.
    state, offer = jax.eval_shape(lambda: _first_round(key, environment))
    return Game(
        key,
        environment,
        _fixed_arms(environment) if offer.arms is None else None,
        horizon,
        masked=offer.available is not None,
        stateful=bool(jax.tree.leaves(state)),
    )


def _first_round(key: Array, environment: Environment) -> tuple[Any, Offer]:
    state = jax.tree.map(jnp.asarray, environment.init(key))
    return state, _checked_offer(environment, key, state, jnp.int32(0))


def _fixed_arms(environment: Environment) -> ArmSet:
    if (arms := getattr(environment, "arms", None)) is None:
        raise ValueError(f"{type(environment).__name__} has no field arms, so its offer must give the arms.")
    return as_arms(arms)


def _checked_offer(environment: Environment, key: Array, state: Any, t: Array) -> Offer:
    offer = environment.offer(key, state, t)
    if not isinstance(offer, Offer):
        raise ValueError(f"The environment's offer must return an lpa.Offer, not a {type(offer).__name__}.")
    arms = None if offer.arms is None else as_round(offer.arms)
    if offer.available is None:
        return offer.replace(arms=arms)
    mask, k = jnp.asarray(offer.available), len(_fixed_arms(environment) if arms is None else arms)
    if mask.shape != (k,) or mask.dtype != bool:
        raise ValueError(
            f"available must give {k} booleans, one for each arm, not {mask.dtype} {mask.shape}."
        )
    return offer.replace(arms=arms, available=mask)


@compiled(fast_compile=True)
def _preview(game: Game) -> ArmSet:
    """A sample of the changing arms in the environment's first state, from keys that the run does not use."""
    shapes, state = game.shapes(), game.first_state()
    count = rounds_to_sample(shapes.dimension, len(shapes))
    keys = jax.random.split(game._stream(_PREVIEW), count)
    rounds = jnp.arange(count, dtype=jnp.int32) % game.horizon
    return ChangingArms(
        jax.vmap(lambda key, t: _checked_offer(game.environment, key, state, t).arms)(keys, rounds), count
    )
