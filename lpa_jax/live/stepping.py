"""One compiled step of live play: learn from some rewards, then choose.

A call into compiled code costs more than a round, and each argument adds to it. So one call does both, its
numbers travel in one array, and the state stays on the device as a flat list that is updated in place.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import precise
from lpa_jax.bandits import progress
from lpa_jax.bandits.policy import Phased
from lpa_jax.live.log import Log
from lpa_jax.live.storage import Setting

_BATCH = 32
"""The most rewards in one step."""
_ARMS, _DECIDED, _REWARDS = 3, 3 + _BATCH, 4 + 2 * _BATCH
"""The offsets of the parts of a message.

It starts with the ask's number, and the counts of told and pending rewards.
"""


class Stepper:
    """A policy's state, which follows a log."""

    _structure: Any
    _leaves: list[Array]
    _step: Callable[..., tuple[list[Array], Array]]

    def __init__(self, setting: Setting) -> None:
        (first, rest), policy = jax.random.split(setting.key), setting.policy
        if setting.random_ties and not isinstance(policy, Phased):
            raise ValueError(
                "random_ties needs a policy made of phases; yours can break ties with the key that it gets."
            )
        self._random_ties = setting.random_ties
        self._dtype, self._everything = setting.arms.dtype, jnp.ones(len(setting.arms), bool)
        self._generator = jax.random.key_impl(rest)
        self._learnt, self._on_design = 0, True
        state = progress.with_both_phases(policy._begin(first, setting.arms, setting.horizon))
        self._hold(jax.random.key_data(rest), state)

    def advance(self, log: Log, number: int = 0, available: np.ndarray | None = None) -> tuple[int, int]:
        """Learn the rest of the log.

        Returns the choice at position `number` of the next batch, and the status.
        """
        if self._on_design and log.left_design is not None:
            self._learn_until(log.left_design, log, number, None)
            key, state = self._structure.unflatten(self._leaves)
            self._hold(key, progress.leave_design(state))
            self._on_design = False
        return self._learn_until(len(log), log, number, available)

    def answer(self) -> int | None:
        return progress.answer(self._structure.unflatten(self._leaves)[1])

    def _learn_until(self, end: int, log: Log, number: int, available: np.ndarray | None) -> tuple[int, int]:
        mask = self._everything if available is None else available
        while True:
            start, stop = self._learnt, min(self._learnt + _BATCH, end)
            told, decided = stop - start, log.decided[start : stop + 1]
            message = np.zeros(_REWARDS + _BATCH * self._dtype.itemsize // 4, np.int32)
            message[: _ARMS + told] = (
                log.asked + number,
                told,
                log.pending.total() + number,
                *log.arms[start:stop],
            )
            message[_DECIDED : _DECIDED + len(decided)] = decided
            message[_REWARDS:].view(self._dtype)[:told] = log.rewards[start:stop]
            self._leaves, answer = self._step(self._leaves, message, mask)
            self._learnt = stop
            if stop == end:
                arm, status = np.asarray(answer).tolist()
                return arm, status

    def _hold(self, key: Array, state: Any) -> None:
        leaves, self._structure = jax.tree.flatten((key, state))
        # Each step donates these buffers, so they must be copies.
        self._leaves = [jnp.copy(leaf) for leaf in leaves]
        self._step = _compiled_step(self._structure, self._dtype, self._generator, self._random_ties)


@functools.lru_cache(maxsize=32)
def _compiled_step(structure: Any, dtype: np.dtype, generator: Any, random_ties: bool) -> Any:
    @precise
    def step(leaves: list[Array], message: Array, available: Array) -> tuple[list[Array], Array]:
        (number, told, ahead), rewards = message[:_ARMS], message[_REWARDS:].view(dtype)
        key_data, state = structure.unflatten(leaves)

        def advance(i: Array, state: Any) -> Any:
            state = lax.cond(message[_DECIDED + i] > 0, progress.settle, lambda s: s, state)
            return lax.cond(
                i < told, lambda s: progress.observe(s, message[_ARMS + i], rewards[i]), lambda s: s, state
            )

        state = lax.fori_loop(0, told + 1, advance, state)
        key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), number)
        if random_ties:
            available *= jax.random.randint(jax.random.fold_in(key, 0), available.shape, 1, 2**30, jnp.int32)
        arm = progress.select(key, state, available, ahead)
        return jax.tree.leaves((key_data, state)), jnp.stack([arm, progress.status(state)])

    return jax.jit(step, donate_argnums=0)
