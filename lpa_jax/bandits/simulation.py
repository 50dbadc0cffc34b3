"""Play a policy against a bandit, in memory that does not grow with the horizon."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, largest_lane, precise, record, repeat, replace
from lpa_jax.bandits.environment import Bandit, luck_of, mean_rewards
from lpa_jax.bandits.phases import NEVER, Phase, family_of, origin_of, phases_of
from lpa_jax.bandits.protocol import Policy, as_policy
from lpa_jax.estimators.sampling import value_rounding

_SHORT, _LONG = 256, 4096
"""The widest block of rounds, for a short and for any other horizon. Nothing else compiles anew."""
_ONLY_ARM = Phase(lambda key, state, rounds, available: jnp.zeros_like(rounds), converged=lambda _: True)


@record
class Trace:
    """The course of one run.

    Attributes:
        step: The rounds played at each checkpoint, shape (C,). The last is the horizon.
        regret: Cumulative pseudo-regret at each checkpoint, shape (C,).
        counts: How often each arm was pulled, shape (K,).
        converged: False if a solver inside a built-in policy stopped short of its tolerance, or if the dtype
            cannot resolve the features or the rewards. Then centre them, or use float64.
        arm: The arm of every round, shape (T,), with `history=True`; otherwise `None`.
        reward: The reward of every round, likewise.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> lpa.simulate(key, lpa.policies.uniform(), bandit, 5000).step[-2:].tolist()
        [4950, 5000]
    """

    step: Array
    regret: Array
    counts: Array
    converged: Array
    arm: Array | None
    reward: Array | None


def simulate(
    key: Array,
    policy: Policy,
    bandit: Bandit,
    horizon: int | Array,
    *,
    checkpoints: int = 100,
    history: bool = False,
) -> Trace:
    """Run `policy` on `bandit` for `horizon` rounds.

    Under tracing, a policy that has a bad argument, or chooses an arm out of range, gives NaN regret.

    Args:
        key: Random key.
        policy: A built-in policy, or any object with `init`, `select` and `update`.
        bandit: The environment.
        horizon: T. For a built-in policy with no `history` it may be traced; `checkpoints` must not exceed
            it.
        checkpoints: How many evenly spaced rounds to record the regret at.
        history: Also keep the arm and the reward of every round.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> trace = lpa.simulate(key, lpa.policies.oful(), bandit, horizon=5000)
        >>> int(trace.counts.argmax()), bool(trace.regret[-1] < 500)
        (5, True)
    """
    policy, checkpoints = as_policy(policy), check.whole("checkpoints", checkpoints)
    if not isinstance(bandit, Bandit):
        raise ValueError(f"bandit is a {type(bandit).__name__}; build it with lpa.Bandit(arms, theta).")
    check_family(policy, bandit)
    longest = _LONG
    if check.concrete(horizon) or history or origin_of(policy) is None:
        horizon = check.whole("horizon", horizon)
        if horizon >= NEVER:
            raise ValueError(f"horizon must be below 2^30, but is {horizon:,}; split the run.")
        checkpoints = min(checkpoints, horizon)
        longest = horizon if history else _SHORT if horizon <= _SHORT else _LONG
    first, rest = jax.random.split(key)
    state = policy.init(first, bandit.arms, horizon)  # type: ignore[arg-type]
    trace = _simulate(rest, policy, state, bandit, checkpoint_steps(horizon, checkpoints), longest, history)
    if check.failed(trace.regret):
        raise ValueError(
            f"policy chose an arm outside 0 to {len(bandit.arms) - 1}, or its state became NaN; "
            "check what select returns, or centre the features, or use float64."
        )
    return trace


def check_family(policy: Policy, bandit: Bandit) -> None:
    """A Gaussian policy takes any rewards as numbers. The others need their own family."""
    if (family := family_of(policy)) not in ("gaussian", bandit.family):
        raise ValueError(
            f"policy expects the {family} family, and bandit has the {bandit.family}; make them agree."
        )


def checkpoint_steps(horizon: Any, checkpoints: int) -> Any:
    """Evenly spaced rounds that end at the horizon."""
    marks = np.arange(1, checkpoints + 1)
    if check.concrete(horizon):
        return (-(-marks * horizon // checkpoints)).astype(np.int32)
    whole, rest = jnp.divmod(jnp.asarray(horizon, jnp.int32), checkpoints)  # so that no product overflows
    return (whole * marks - (-rest * marks // checkpoints)).astype(jnp.int32)


class _Tape(NamedTuple):
    trace: Trace
    total: Array
    carried: Array
    """What rounding has dropped from `total`."""


class Opened(NamedTuple):
    """A run just before its last phase. Policies that end in the same phase share the code that finishes."""

    phase: Phase
    state: Any
    tape: _Tape
    start: Array
    valid: Array


@compiled("longest", "history")
def _simulate(
    key: Array, policy: Policy, state: Any, bandit: Bandit, steps: Any, longest: int, history: bool
) -> Trace:
    return finish_run(key, open_run(key, policy, state, bandit, steps, longest, history), bandit, longest)


@precise
def open_run(
    key: Array,
    policy: Policy,
    state: Any,
    bandit: Bandit,
    steps: Any,
    longest: int = _LONG,
    history: bool = False,
) -> Opened:
    """Begin to play until `steps[-1]`, in blocks of at most `longest` rounds. A history is that long."""
    dtype, k, zero = bandit.theta.dtype, len(bandit.arms), jnp.int32(0)
    trace = Trace(
        step=steps,
        regret=jnp.zeros(len(steps), dtype),
        counts=jnp.zeros(k, jnp.int32),
        converged=_rewards_resolved(bandit),
        arm=jnp.zeros(longest, jnp.int32) if history else None,
        reward=jnp.zeros(longest, dtype) if history else None,
    )
    tape, phased = _Tape(trace, jnp.zeros((), dtype), jnp.zeros((), dtype)), phases_of(policy)
    if phased is None:
        everything = jnp.ones(k, bool)
        phase = Phase(
            lambda key, state, _, __: policy.select(key, state, everything),
            policy.update,
            converged=lambda _: True,
        )
        return Opened(phase, state, tape, zero, jnp.bool_(True))
    if not state.states:
        return Opened(_ONLY_ARM, None, tape, zero, state.valid)
    first = state.states[0]
    if phased.switch is None:
        return Opened(phased.phases[0], first, tape, zero, state.valid)
    last, tape = _play(key, phased.phases[0], first, tape, bandit, 0, first.length, longest)
    tape = tape._replace(trace=replace(tape.trace, converged=tape.trace.converged & last.converged))
    return Opened(phased.phases[1], phased.switch(last), tape, first.length, state.valid)


@precise
def finish_run(key: Array, opened: Opened, bandit: Bandit, longest: int = _LONG) -> Trace:
    phase, state, tape, start, valid = opened
    state, (trace, _, _) = _play(key, phase, state, tape, bandit, start, tape.trace.step[-1] - start, longest)
    converged = trace.converged & phase.converged(state) & valid
    return replace(trace, regret=jnp.where(valid, trace.regret, jnp.nan), converged=converged)


def _rewards_resolved(bandit: Bandit) -> Array:
    """Whether the differences between the arms' means stand clear of their rounding error."""
    spread = jnp.ptp(bandit.arms.values(bandit.theta))
    scale = jnp.where(spread > 0, spread, bandit.noise)
    return ~jnp.isnan(bandit.noise) & (
        (scale == 0) | (value_rounding(bandit.arms, bandit.theta) <= 1e-3 * scale)
    )


def _play(
    key: Array, phase: Phase, state: Any, tape: _Tape, bandit: Bandit, start: Any, length: Any, longest: int
) -> tuple[Any, _Tape]:
    """Play `length` rounds of a phase from round `start`: epochs, in them blocks, and in those rounds."""
    means = mean_rewards(bandit)
    gaps = jnp.where(jnp.isnan(bandit.noise), jnp.nan, means.max() - means)
    offsets = jnp.arange(min(phase.block, longest), dtype=jnp.int32)
    length = jnp.asarray(length, jnp.int32)
    # A sequential phase comes last, so lanes may run past their end, unrecorded, in step with the rest.
    limit = length if phase.react is None else largest_lane(length)

    def block(carry: tuple[Any, _Tape, Array, Array]) -> tuple[Any, _Tape, Array, Array]:
        state, tape, played, end = carry
        # The random numbers of a sequential phase belong to the round, wherever the epochs end.
        used = 0 if phase.react is None else played % phase.block
        choice, error = jax.random.split(jax.random.fold_in(key, start + played - used))
        luck = luck_of(bandit, error, offsets.shape)
        rounds = jnp.minimum(len(offsets) - used, end - played)
        if phase.react is None:
            arms = phase.choose(choice, state, played + offsets, None)
        else:
            order = (offsets + used) % len(offsets)
            keys, luck = jax.random.split(choice, len(offsets))[order], luck[order]

            def reward(i: Array, arm: Array) -> Array:
                return bandit.family.respond(luck[i], means.at[arm].get(mode="clip"))

            state, arms = _one_by_one(keys, phase, state, reward, played, rounds)
        rewards, live = (
            bandit.family.respond(luck, means[arms]),
            offsets < jnp.minimum(rounds, length - played),
        )
        tape = _record(tape, gaps, start + played, arms, rewards, live)
        return phase.absorb(state, arms, rewards, live), tape, played + rounds, end

    def epoch(carry: tuple[Any, _Tape, Array]) -> tuple[Any, _Tape, Array]:
        state, tape, played = carry
        end = jnp.minimum(phase.epoch_end(state, played), limit)
        state, tape, played, _ = lax.while_loop(lambda c: c[2] < c[3], block, (state, tape, played, end))
        return phase.refresh(state, played), tape, played

    return lax.while_loop(lambda c: c[2] < limit, epoch, (state, tape, jnp.int32(0)))[:2]


def _one_by_one(
    keys: Array,
    phase: Phase,
    state: Any,
    reward: Callable[[Array, Array], Array],
    played: Array,
    rounds: Array,
) -> tuple[Any, Array]:
    def one_round(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        assert phase.react is not None
        state, arms = carry
        arm = jnp.asarray(phase.choose(keys[i], state, played + i, None))
        if arm.shape != () or not jnp.issubdtype(arm.dtype, jnp.integer):
            raise ValueError(f"policy.select must return one integer, not {arm.dtype} of shape {arm.shape}.")
        arm = arm.astype(jnp.int32)
        state = phase.react(state, arm, reward(i, arm))
        return state, jnp.where(jnp.arange(len(arms)) == i, arm, arms)

    return repeat(one_round, rounds, (state, jnp.zeros(len(keys), jnp.int32)), phase.unroll)


def _record(tape: _Tape, gaps: Array, played: Array, arms: Array, rewards: Array, live: Array) -> _Tape:
    trace = tape.trace
    lost = gaps.at[arms].get(mode="fill", fill_value=np.nan, wrap_negative_indices=False)
    running = jnp.cumsum(jnp.where(live, lost, 0)) + tape.carried
    at = trace.step - played - 1
    reached = (at >= 0) & (at < live.sum())
    trace = replace(
        trace,
        regret=jnp.where(reached, tape.total + running.at[at].get(mode="clip"), trace.regret),
        counts=trace.counts.at[arms].add(live.astype(jnp.int32)),
    )
    if trace.arm is not None and trace.reward is not None:
        rounds = jnp.where(live, played + jnp.arange(len(arms)), len(trace.arm))
        trace = replace(
            trace, arm=trace.arm.at[rounds].set(arms), reward=trace.reward.at[rounds].set(rewards)
        )
    total = tape.total + running[-1]
    return _Tape(trace, total, running[-1] - (total - tape.total))
