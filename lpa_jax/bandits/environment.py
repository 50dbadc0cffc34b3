"""The base class of environments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.offer import Offer


class Environment(Node):
    """What a policy plays against: a state, what is offered, and a reward. Subclass it, and write `means`.

    A subclass is a frozen dataclass and a pytree. Its fields are data, except for strings, functions and
    those annotated `int` or `bool`. If its arms are fixed, it has them as the field `arms`; otherwise `offer`
    gives them. The methods are traced, and the rounds t count from zero.

    Examples:
        >>> class Fading(lpa.Environment):
        ...     arms: lpa.arms.ArmSet
        ...     theta: jax.Array
        ...
        ...     def init(self, key):
        ...         return self.theta
        ...
        ...     def means(self, theta, arms):
        ...         return arms.values(theta)
        ...
        ...     def step(self, key, theta, arm, reward):
        ...         return theta / 2
        >>> first = lpa.Policy(lambda *_: 0, lambda *_: 0, lambda *_: 0)
        >>> fading = Fading(lpa.arms.entries(1, 2), np.array([[0.0, 1.0]]))
        >>> lpa.simulate(key, first, fading, 3).regret.tolist()
        [1.0, 1.5, 1.75]
    """

    def init(self, key: Array) -> Any:
        """The first state, which is any pytree of arrays. With none, many rounds can be drawn at once."""
        return None

    def offer(self, key: Array, state: Any, t: Array) -> Offer:
        """Round t's arms, its mask, or both. By default all of the fixed arms are on offer."""
        return Offer()

    def means(self, state: Any, arms: ArmSet) -> Array:
        """The mean reward of each of the round's arms, shape (K,). Regret is against the best available."""
        raise ValueError(f"{type(self).__name__} must define means(self, state, arms).")

    def reward(self, key: Array, state: Any, arm: Array, mean: Array) -> Array:
        """The reward of pulling an arm that has this mean. By default it has standard normal noise."""
        return mean + jax.random.normal(key, dtype=mean.dtype)

    def step(self, key: Array, state: Any, arm: Array, reward: Array) -> Any:
        """The state for the next round."""
        return state

    @property
    def _follows_theta(self) -> bool:
        """Whether it is a low-rank bandit whose rewards are known to keep to its `theta` and `noise`."""
        return False

    def _draws(self, key: Array, rounds: int) -> Array:
        """Random draws for the rewards of a block, made ahead of the arm choices."""
        return jax.random.split(key, rounds)

    def _respond(self, draw: Array, state: Any, arm: Array, mean: Array) -> Array:
        reward = check.real("The environment's reward", self.reward(draw, state, arm, mean))
        reward = jnp.asarray(reward, mean.dtype)
        if reward.shape != ():
            raise ValueError(
                f"The environment's reward must return one number, not the shape {reward.shape}."
            )
        return reward
