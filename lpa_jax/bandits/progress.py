"""The state of a policy that is made of phases, and the three functions of the protocol on it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, precise, zeros_in_shape_of
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import NEVER, Phase, Pulls, chosen, epoch_end, estimate_of, has_stopped, length_of
from lpa_jax.bandits.recipe import Handover, Recipe
from lpa_jax.status import Status, status_of, worst


class Progress(Node):
    """The state of a policy from `phased`. The `record` of `simulate` gets it.

    Attributes:
        phases: Its one or two phases. The second is all zeros until it begins.
        played: The rounds played in all.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(1, 2), [[0, 1]], noise=0)
        >>> measure = lambda state: (state.played, state.estimate[0, 1])
        >>> trace = lpa.simulate(key, lpa.policies.oful(), bandit, 900, checkpoints=3, record=measure)
        >>> played, value = trace.records
        >>> played.tolist(), round(float(value[-1]), 1)
        ([300, 600, 900], 1.0)
    """

    phases: tuple[Phase, ...]
    played: Array
    _arms: ArmSet
    _valid: Array
    """False if a traced argument failed its check."""
    _due: Array
    """The round of the current phase at which its epoch ends."""
    _switched_at: Array | None
    """The round at which the second phase began, or `NEVER`. `None` for a policy of one phase."""
    _recipe: Recipe | None
    """What builds the second phase, if there is one."""

    @property
    def estimate(self) -> Array | None:
        """The current phase's estimate of Θ*. It is zero in a phase that has none, and `None` if none has."""
        estimates = list(map(estimate_of, self.phases))
        if all(each is None for each in estimates):
            return None
        zero = self._arms._zero_matrix()
        first, last = (zero if each is None else each for each in (estimates[0], estimates[-1]))
        return first if self._switched_at is None else jnp.where(self._switched_at < NEVER, last, first)


class _OnlyArm(Phase):
    """The phase for a single arm, where there is nothing to decide and no design exists."""

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return jnp.int32(0)


def begin(recipe: Recipe, key: Array, arms: Arms, horizon: Any) -> Progress:
    """The first state, which holds only the first phase. `with_both_phases` adds room for the second."""
    arms, phases = as_arms(arms), recipe.phases()
    if isinstance(rank := recipe.arguments.get("rank"), int):
        check.rank(rank, arms.shape)
    if arms.changing and not phases.changing_arms:
        raise ValueError(
            "This policy cannot run on arms that change from round to round; use oful, g_estt, a Thompson "
            "policy or a frame, or build yours with changing_arms=True."
        )
    horizon = check.whole("horizon", horizon) if check.concrete(horizon) else horizon
    sizes_arrays = phases.needs_values or (arms.changing and phases.keeps_rounds)
    state = (_begin if sizes_arrays else _compiled_begin)(recipe, key, arms, horizon)
    state.phases[0]._verify()
    return state


@precise
def _begin(recipe: Recipe, key: Array, arms: ArmSet, horizon: Any) -> Progress:
    zero, recipe = jnp.int32(0), recipe.astype(arms.dtype)
    phases, valid = recipe.phases(), recipe.valid() & (horizon >= 1)
    first = _as_phase("start", _OnlyArm() if len(arms) == 1 else phases.start(key, arms, horizon), arms.dtype)
    due, two = epoch_end(first, zero), phases.then is not None and len(arms) > 1
    if two:
        if (length := getattr(first, "length", None)) is None:
            raise ValueError(f"{type(first).__name__} is the first of two phases, so it needs a length.")
        due, valid = jnp.minimum(due, length_of(first)), valid & ~jnp.isnan(length)
    return Progress(
        phases=(first,),
        played=zero,
        _arms=arms,
        _valid=valid,
        _due=due,
        _switched_at=jnp.int32(NEVER) if two else None,
        _recipe=recipe if two else None,
    )


_compiled_begin = compiled(fast_compile=True, in_parts=True)(_begin)


def of_one_phase(phase: Phase, arms: ArmSet) -> Progress:
    """The first state of a run that has only this phase, and only one epoch.

    Its Python numbers stay weakly typed, so the loop over the rounds gives them the dtype of their updates.
    """
    return Progress(
        phases=(jax.tree.map(jnp.asarray, phase),),
        played=jnp.int32(0),
        _arms=arms,
        _valid=jnp.bool_(True),
        _due=jnp.int32(NEVER),
        _switched_at=None,
        _recipe=None,
    )


def _as_phase(source: str, phase: Any, dtype: Any) -> Phase:
    """Check a phase, and cast its Python numbers to the run's dtypes, which a loop needs to stay fixed."""
    if not isinstance(phase, Phase):
        raise ValueError(f"{source} must return an lpa.parts.Phase, not a {type(phase).__name__}.")

    def typed(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if not jax.typeof(leaf).weak_type:
            return leaf
        return leaf.astype(dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.int32)

    return jax.tree.map(typed, phase)


@compiled(fast_compile=True, in_parts=True)
def second_phase(recipe: Recipe, first: Phase, arms: ArmSet) -> tuple[Phase, Phase]:
    """Build the second phase. Also returns the first, which a frame may update as it hands over."""
    then = recipe.phases().then
    assert then is not None
    made = then(first)
    first, second = made if isinstance(made, Handover) else (first, made)
    return first, _as_phase("then", second, arms.dtype)


def with_both_phases(state: Progress) -> Progress:
    if state._recipe is None or len(state.phases) == 2:
        return state
    return state.replace(
        phases=(
            *state.phases,
            zeros_in_shape_of(second_phase, state._recipe, state.phases[0], state._arms)[1],
        )
    )


def init(recipe: Recipe, key: Array, arms: Arms, horizon: Any) -> Progress:
    return with_both_phases(begin(recipe, key, arms, horizon))


@precise
def select(key: Array, state: Progress, available: Array | None = None, ahead: Any = 0) -> Array:
    """Choose an arm. `ahead` is the number of earlier choices whose rewards are not yet known."""
    offer = Offer(state._arms, None if available is None else jnp.asarray(available))
    arm = _in_current_phase(
        state, lambda i: chosen(state.phases[i], key, _round_in_phase(state, i) + ahead, offer)
    )
    return jnp.where(state._valid, arm, len(state._arms))


def update(state: Progress, arm: Array, reward: Array) -> Progress:
    return settle(observe(state, arm, reward))


def estimate(state: Progress) -> Array | None:
    return state.estimate


@precise
def observe(state: Progress, arm: Array, reward: Array) -> Progress:
    """Take in one reward. No epoch ends before `settle`, so a whole log can come first."""
    reward = jnp.asarray(check.real("reward", reward), state._arms.dtype)
    pull = Pulls(jnp.asarray(arm, jnp.int32), reward, jnp.bool_(True))
    block = jax.tree.map(lambda field: field[None], pull)
    learnt = _in_current_phase(
        state, lambda i: with_phase(state, i, state.phases[i].react(pull).absorb(block))
    )
    return learnt.replace(played=state.played + 1)


@precise
def settle(state: Progress) -> Progress:
    """End the epoch if it is due, and with it perhaps the first phase."""

    def end_if_due(i: int) -> Progress:
        return lax.cond(_round_in_phase(state, i) >= state._due, lambda: _end_epoch(state, i), lambda: state)

    return _in_current_phase(state, end_if_due)


def leave_design(state: Progress, logged: bool = True) -> Progress:
    return with_phase(state, 0, state.phases[0]._leave_design(logged))


def status(state: Progress) -> Array:
    """The worst status of any solver so far."""
    causes = [Status.NOT_FINITE.unless(state._valid), status_of(state.phases[0])]
    if state._switched_at is not None:
        causes.append(jnp.where(state._switched_at < NEVER, status_of(state.phases[1]), 0))
    return worst(*causes)


def answer(state: Progress) -> int | None:
    """The arm on which a concrete state has stopped, if it has."""
    last: Any = state.phases[-1]
    return int(last.recommended) if has_stopped(last) else None


def with_phase(state: Progress, i: int, phase: Phase) -> Progress:
    return state.replace(phases=(*state.phases[:i], phase, *state.phases[i + 1 :]))


def _end_epoch(state: Progress, i: int) -> Progress:
    played = _round_in_phase(state, i)
    phase = state.phases[i].refresh(played)
    state = with_phase(state, i, phase).replace(_due=epoch_end(phase, played))
    if i == 1 or state._recipe is None:
        return state

    def switch() -> Progress:
        assert state._recipe is not None
        first, second = second_phase(state._recipe, phase, state._arms)
        return state.replace(
            phases=(first, second), _due=epoch_end(second, jnp.int32(0)), _switched_at=played
        )

    length = length_of(phase)
    return lax.cond(played >= length, switch, lambda: state.replace(_due=jnp.minimum(state._due, length)))


def _round_in_phase(state: Progress, i: int) -> Array:
    return state.played if i == 0 or state._switched_at is None else state.played - state._switched_at


def _in_current_phase(state: Progress, act: Callable[[int], Any]) -> Any:
    if state._switched_at is None:
        return act(0)
    return lax.cond(state._switched_at < NEVER, lambda: act(1), lambda: act(0))
