"""One compiled step of live play: learn from some rewards, then choose.

A call into compiled code costs more than a round, and each argument adds to it. So one call does both, its
numbers travel in one array, and the state stays on the device as a flat list that is updated in place.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import precise
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.phases import Phased, phases_of
from lpa_jax.bandits.protocol import Policy

BATCH = 32
"""The most rewards in one step."""
_ARMS, _DECIDED, _REWARDS = 3, 3 + BATCH, 4 + 2 * BATCH
"""Where each part of a message starts. Before them stand the ask's number, the rewards told and those due."""


@dataclasses.dataclass(frozen=True)
class _Plain:
    """A user's policy behind the interface of `Phased`."""

    choose: Callable[..., Array]
    observe: Callable[..., Any]

    def select(self, key: Array, state: Any, available: Array, ahead: Array) -> Array:
        return self.choose(key, state, available)

    def settle(self, state: Any) -> Any:
        return state

    def leave_design(self, state: Any) -> Any:
        return state

    def converged(self, state: Any) -> Array:
        return jnp.bool_(True)

    def assess(self, state: Any) -> None:
        return None


class Stepper:
    """A policy and its current state."""

    _structure: Any
    _leaves: list[Array]
    _step: Callable[..., tuple[list[Array], Array]]

    def __init__(self, key: Array, policy: Policy, arms: ArmSet, horizon: int, random_ties: bool) -> None:
        first, rest = jax.random.split(key)
        self._kind = phases_of(policy) or _Plain(policy.select, policy.update)
        if random_ties and isinstance(self._kind, _Plain):
            raise ValueError(
                "random_ties needs a built-in policy; yours can break ties with the key that it gets."
            )
        self._random_ties = random_ties
        self._dtype, self._everything = arms.dtype, jnp.ones(len(arms), bool)
        self._generator = jax.random.key_impl(rest)
        self._hold(jax.random.key_data(rest), policy.init(first, arms, horizon))

    def step(
        self,
        arms: Sequence[Any],
        rewards: Sequence[float],
        decided: Sequence[int],
        number: int,
        ahead: int,
        available: np.ndarray | None,
    ) -> tuple[int, bool]:
        """The choice for ask `number`, and `converged`. `decided[i]`: an ask came before reward i."""
        message = np.zeros(_REWARDS + BATCH * self._dtype.itemsize // 4, np.int32)
        message[: _ARMS + len(arms)] = number, len(arms), ahead, *arms
        message[_DECIDED : _DECIDED + len(decided)] = decided
        message[_REWARDS:].view(self._dtype)[: len(arms)] = rewards
        self._leaves, answer = self._step(
            self._leaves, message, self._everything if available is None else available
        )
        arm, converged = np.asarray(answer).tolist()
        return arm, bool(converged)

    def assess(self) -> tuple[Array, Array] | None:
        return self._kind.assess(self._structure.unflatten(self._leaves)[1])

    def leave_design(self) -> None:
        key, state = self._structure.unflatten(self._leaves)
        self._hold(key, self._kind.leave_design(state))

    def _hold(self, key: Array, state: Any) -> None:
        leaves, self._structure = jax.tree.flatten((key, state))
        self._leaves = [jnp.copy(leaf) for leaf in leaves]  # each step donates them
        self._step = _compiled_step(
            self._kind, self._structure, self._dtype, self._generator, self._random_ties
        )


@functools.lru_cache(maxsize=32)
def _compiled_step(
    kind: Phased | _Plain, structure: Any, dtype: np.dtype, generator: Any, random_ties: bool
) -> Any:
    @precise
    def step(leaves: list[Array], message: Array, available: Array) -> tuple[list[Array], Array]:
        (number, told, ahead), rewards = message[:_ARMS], message[_REWARDS:].view(dtype)
        key_data, state = structure.unflatten(leaves)

        def advance(i: Array, state: Any) -> Any:
            state = lax.cond(message[_DECIDED + i] > 0, kind.settle, lambda s: s, state)
            return lax.cond(
                i < told, lambda s: kind.observe(s, message[_ARMS + i], rewards[i]), lambda s: s, state
            )

        state = lax.fori_loop(0, told + 1, advance, state)
        key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), number)
        if random_ties:
            available *= jax.random.randint(jax.random.fold_in(key, 0), available.shape, 1, 2**30, jnp.int32)
        arm = jnp.reshape(kind.select(key, state, available, ahead), ())
        return jax.tree.leaves((key_data, state)), jnp.stack([arm, kind.converged(state)])

    return jax.jit(step, donate_argnums=0)
