"""How the built-in policies are written: as phases that can be played a round or a block at a time.

Under `vmap`, a `cond` on a per-seed value runs both branches in every round, and rounds that use no feedback
need no sequential step at all. A phase therefore keeps its rare work apart from its per-round work.
`Phased` turns phases into the three protocol functions, and `simulate` plays the same phases in blocks.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import F, blank, precise, record, replace
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.bandits.protocol import Policy

NEVER = 2**30


@dataclasses.dataclass(frozen=True, eq=False)
class Phase:
    """A stretch of play, divided into epochs. Rounds count from the start of the phase."""

    choose: Callable[[Array, Any, Array, Array | None], Array]
    """`(key, state, rounds, available) -> arms`, of the shape of `rounds`. `None` means all are available."""
    react: Callable[[Any, Array, Array], Any] | None = None
    """`(state, arm, reward) -> state`, after every round. Without it, a block is chosen at once."""
    absorb: Callable[[Any, Array, Array, Array], Any] = lambda state, arms, rewards, live: state
    """`(state, arms, rewards, live) -> state`, after every block. The live rounds come first."""
    refresh: Callable[[Any, Array], Any] = lambda state, played: state
    """`(state, rounds played) -> state`, after every epoch."""
    epoch: Callable[[Any, Array], Any] = lambda state, played: NEVER
    """The length of the epoch that starts after this many rounds."""
    block: int = 256


@record
class Progress:
    """A built-in policy's state: that of each phase, the rounds played, and when the next refresh is due."""

    states: tuple[Any, ...]
    played: Array
    due: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Phased:
    """One phase, or two: then the first state has a `length`, and `switch` starts the second from it."""

    start: Callable[[ArmSet, int], Any]
    phases: tuple[Phase, ...]
    switch: Callable[[Any], Any] | None = None
    rank: int | None = None
    origin: tuple[str, dict[str, Any]] | None = None
    """The factory and the arguments that made it."""

    def policy(self) -> Policy:
        return Policy(self.init, self.select, self.update)

    def init(self, key: Array, arms: Arms, horizon: int) -> Progress:
        return self.begin(as_arms(arms), check.whole("horizon", horizon))

    @precise
    def begin(self, arms: ArmSet, horizon: Any) -> Progress:
        """`init`, for a horizon that may be traced."""
        zero = jnp.int32(0)
        if self.rank is not None:
            check.rank(self.rank, arms.shape)
        if len(arms) == 1:  # nothing to decide, and nothing that spans
            return Progress((), zero, zero)
        first = self.start(arms, horizon)
        states = (first,) if self.switch is None else (first, blank(self.switch, first))
        return Progress(states, zero, jnp.asarray(self.phases[0].epoch(first, zero), jnp.int32))

    @precise
    def select(self, key: Array, state: Progress, available: Array | None = None) -> Array:
        if not state.states:
            return jnp.int32(0)

        def choose(i: int) -> Array:
            return self.phases[i].choose(key, state.states[i], self._local(state, i), available)

        return self._in_current_phase(state, choose)

    @precise
    def update(self, state: Progress, arm: Array, reward: Array) -> Progress:
        if not state.states:
            return state
        arm, reward = jnp.asarray(arm, jnp.int32), jnp.asarray(reward, state.states[0].arms.dtype)

        def learn(i: int) -> Progress:
            phase, own, played = self.phases[i], state.states[i], self._local(state, i) + 1
            own = own if phase.react is None else phase.react(own, arm, reward)
            own = phase.absorb(own, arm[None], reward[None], jnp.ones(1, bool))
            after = Progress((*state.states[:i], own, *state.states[i + 1 :]), state.played + 1, state.due)
            ended = played >= state.due
            if i + 1 < len(self.phases):
                ended |= played >= own.length
            return lax.cond(ended, lambda: self._end_epoch(after, i), lambda: after)

        return self._in_current_phase(state, learn)

    def _end_epoch(self, state: Progress, i: int) -> Progress:
        phase, played = self.phases[i], self._local(state, i)
        own = phase.refresh(state.states[i], played)
        states = (*state.states[:i], own, *state.states[i + 1 :])
        state = replace(state, states=states, due=(played + phase.epoch(own, played)).astype(jnp.int32))
        if i + 1 == len(self.phases):
            return state

        def begin_second() -> Progress:
            assert self.switch is not None
            second = self.switch(own)
            due = jnp.asarray(self.phases[1].epoch(second, jnp.int32(0)), jnp.int32)
            return Progress((own, second), state.played, due)

        return lax.cond(played >= own.length, begin_second, lambda: state)

    def _local(self, state: Progress, i: int) -> Array:
        return state.played - (state.states[0].length if i else 0)

    def _in_current_phase(self, state: Progress, act: Callable[[int], Any]) -> Any:
        if self.switch is None:
            return act(0)
        return lax.cond(state.played < state.states[0].length, lambda: act(0), lambda: act(1))


def phases_of(policy: Policy) -> Phased | None:
    """The phases behind a built-in policy whose `select` and `update` are both its own."""
    owner = getattr(policy.select, "__self__", None)
    return owner if isinstance(owner, Phased) and policy.update == owner.update else None


def factory(function: F) -> F:
    """Mark a built-in policy with how it was made, so that a saved live run can make it again."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Policy:
        phased = phases_of(function(*args, **kwargs))
        assert phased is not None
        bound = inspect.signature(function).bind(*args, **kwargs)
        bound.apply_defaults()
        return dataclasses.replace(phased, origin=(function.__name__, dict(bound.arguments))).policy()

    return cast(F, wrapped)
