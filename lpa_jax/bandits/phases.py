"""How the built-in policies are written: as phases that can be played a round or a block at a time.

Under `vmap`, a `cond` on a per-seed value runs both branches in every round, and rounds that use no feedback
need no sequential step at all. A phase therefore keeps its rare work apart from its per-round work.
`Phased` turns phases into the three protocol functions, and `simulate` plays the same phases in blocks.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import blank, compiled, precise, record, replace
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.bandits.options import Options, Rule, checked
from lpa_jax.bandits.protocol import Policy, Start
from lpa_jax.families import Family, as_family

NEVER = 2**30


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Phase:
    """A stretch of play, divided into epochs. Rounds count from the start of the phase."""

    choose: Callable[[Array, Any, Array, Array | None], Array]
    """`(key, state, rounds, available) -> arms`, of the shape of `rounds`. `None` means all are available.
    It may hold whole numbers in place of booleans: then the highest wins a tie."""
    react: Callable[[Any, Array, Array], Any] | None = None
    """`(state, arm, reward) -> state`, after every round. Without it, a block is chosen at once."""
    absorb: Callable[[Any, Array, Array, Array], Any] = lambda state, arms, rewards, live: state
    """`(state, arms, rewards, live) -> state`, after every block. The live rounds come first."""
    refresh: Callable[[Any, Array], Any] = lambda state, played: state
    """`(state, rounds played) -> state`, after every epoch."""
    epoch: Callable[[Any, Array], Any] = lambda state, played: NEVER
    """The length of the epoch that starts after this many rounds."""
    block: int = 256
    converged: Callable[[Any], Any] = lambda state: state.converged
    assess: Callable[[Any], tuple[Array, Array]] | None = None
    """Each arm's estimated mean reward and its standard error, if the phase has a model of its own."""
    unroll: int = 1
    """The rounds that an accelerator compiles together. More save launches, and suit a short `react`."""

    def epoch_end(self, state: Any, played: Array) -> Array:
        """At least one round later, even if a bad traced number has made the length NaN."""
        length = jnp.clip(jnp.nan_to_num(self.epoch(state, played), nan=NEVER), 1, NEVER)
        return played + length.astype(jnp.int32)


@record
class Progress:
    """A built-in policy's state: that of each phase, the rounds played, and when the next refresh is due."""

    states: tuple[Any, ...]
    played: Array
    due: Array
    valid: Array
    """False if a traced argument failed its check."""


@dataclasses.dataclass(frozen=True, eq=False)
class Phased:
    """One kind of policy, in one phase or two. Every phase's state has `arms` and `converged`.

    With two, the first state is an `Exploring`. Its `refresh` says when it is `over`, and its `length`.
    """

    name: str
    """That of its factory in `lpa.policies`."""
    start: Callable[..., Any]
    """`(key, arms, horizon, options) -> state` of the first phase."""
    phases: tuple[Phase, ...]
    switch: Callable[[Any], Any] | None = None
    """The state of the second phase, from that of the first."""

    def policy(self, arguments: Mapping[str, Any], **rules: Rule) -> Policy:
        """The policy with its factory's `arguments`, checked by the usual rules or by those given."""
        return Policy(Start(self.init, checked(arguments, rules)), self.select, self.update)

    def init(self, options: Options, key: Array, arms: Arms, horizon: int | Array, **solved: Any) -> Progress:
        """`solved` goes to `start`: what it would compute, from a caller that has it already."""
        arms = as_arms(arms)
        if hasattr(options, "rank"):
            check.rank(options.rank, arms.shape)
        horizon = check.whole("horizon", horizon) if check.concrete(horizon) else horizon
        state = _begin(self, options, key, arms, horizon, solved)
        if self.switch is not None and state.states:
            state.states[0].verify()
        return state

    @precise
    def select(self, key: Array, state: Progress, available: Array | None = None, ahead: Any = 0) -> Array:
        """`ahead` counts the arms chosen whose rewards are not yet known."""
        if not state.states:
            return jnp.int32(0)

        def choose(i: int) -> Array:
            return self.phases[i].choose(key, state.states[i], self._local(state, i) + ahead, available)

        return jnp.where(state.valid, self._in_current_phase(state, choose), len(state.states[0].arms))

    def update(self, state: Progress, arm: Array, reward: Array) -> Progress:
        return self.settle(self.observe(state, arm, reward))

    @precise
    def observe(self, state: Progress, arm: Array, reward: Array) -> Progress:
        """Take in one reward. No epoch ends before `settle`, so a whole log can come first."""
        if not state.states:
            return state
        arm, reward = jnp.asarray(arm, jnp.int32), jnp.asarray(reward, state.states[0].arms.dtype)

        def learn(i: int) -> Progress:
            phase, before = self.phases[i], state.states[i]
            reacted = before if phase.react is None else phase.react(before, arm, reward)
            return _with(state, i, phase.absorb(reacted, arm[None], reward[None], jnp.ones(1, bool)))

        return replace(self._in_current_phase(state, learn), played=state.played + 1)

    @precise
    def settle(self, state: Progress) -> Progress:
        """End the epoch if it is due, and with it perhaps the first phase."""
        if not state.states:
            return state

        def end_if_due(i: int) -> Progress:
            return lax.cond(
                self._local(state, i) >= state.due, lambda: self._end_epoch(state, i), lambda: state
            )

        return self._in_current_phase(state, end_if_due)

    def leave_design(self, state: Progress) -> Progress:
        """The state, knowing that the pulls no longer follow the policy's own draws."""
        return (
            state
            if self.switch is None or not state.states
            else _with(state, 0, state.states[0].left_design())
        )

    def converged(self, state: Progress) -> Array:
        """Whether every solver so far has reached its tolerance."""
        if not state.states:
            return state.valid
        later = [state.states[1].converged | ~state.states[0].over] if self.switch else []
        return jnp.all(jnp.stack([state.valid, state.states[0].converged, *later]))

    def assess(self, state: Progress) -> tuple[Array, Array] | None:
        """`Phase.assess` for a concrete state, or `None` if its phase has no model."""
        i = int(self.switch is not None and bool(state.states) and bool(state.states[0].over))
        return _assessed(self.phases[i], state.states[i]) if state.states and self.phases[i].assess else None

    def _end_epoch(self, state: Progress, i: int) -> Progress:
        phase, played = self.phases[i], self._local(state, i)
        refreshed = phase.refresh(state.states[i], played)
        state = replace(_with(state, i, refreshed), due=phase.epoch_end(refreshed, played))
        if i + 1 == len(self.phases):
            return state

        def begin_second() -> Progress:
            assert self.switch is not None
            second, due = self.switch(refreshed), self.phases[1].epoch_end
            return replace(state, states=(refreshed, second), due=due(second, jnp.int32(0)))

        return lax.cond(refreshed.over, begin_second, lambda: state)

    def _local(self, state: Progress, i: int) -> Array:
        return state.played - (state.states[0].length if i else 0)

    def _in_current_phase(self, state: Progress, act: Callable[[int], Any]) -> Any:
        if self.switch is None:
            return act(0)
        return lax.cond(state.states[0].over, lambda: act(1), lambda: act(0))


def _with(state: Progress, i: int, phase_state: Any) -> Progress:
    return replace(state, states=(*state.states[:i], phase_state, *state.states[i + 1 :]))


@compiled(quick=True)
def _assessed(phase: Phase, state: Any) -> tuple[Array, Array]:
    assert phase.assess is not None
    return phase.assess(state)


@compiled("kind", quick=True)
def _begin(kind: Phased, options: Options, key: Array, arms: ArmSet, horizon: Any, solved: Any) -> Progress:
    zero, options = jnp.int32(0), options.astype(arms.dtype)
    valid = options.valid() & (horizon >= 1)
    if len(arms) == 1:  # nothing to decide, and nothing that spans
        return Progress((), zero, zero, valid)
    first = kind.start(key, arms, jnp.asarray(horizon, jnp.int32), options, **solved)
    states = (first,) if kind.switch is None else (first, blank(kind.switch, first))
    return Progress(states, zero, kind.phases[0].epoch_end(first, zero), valid)


def phases_of(policy: Policy) -> Phased | None:
    """The phases behind a built-in policy whose `select` and `update` are both its own."""
    owner = getattr(policy.select, "__self__", None)
    return owner if isinstance(owner, Phased) and policy.update == owner.update else None


def origin_of(policy: Policy) -> tuple[str, dict[str, Any]] | None:
    """The factory and the arguments that made a built-in policy, if no part of it has been replaced."""
    kind = phases_of(policy)
    if kind is None or not isinstance(policy.init, Start) or policy.init.function != kind.init:
        return None
    return kind.name, policy.init.options.as_dict()


def family_of(policy: Policy) -> Family:
    """The family of the rewards that a policy expects."""
    origin = origin_of(policy)
    return as_family(origin[1].get("family", "gaussian") if origin else "gaussian")
