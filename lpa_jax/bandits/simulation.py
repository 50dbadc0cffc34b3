"""Play a policy against an environment, in memory that does not grow with the horizon."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import compiled
from lpa_jax._stages import report
from lpa_jax.bandits import progress
from lpa_jax.bandits.bandit import LowRankRewards
from lpa_jax.bandits.environment import Environment
from lpa_jax.bandits.epochs import Measure, PlayOptions, Run, WithCounts, play_phase
from lpa_jax.bandits.game import Game, new_game
from lpa_jax.bandits.offer import first_best
from lpa_jax.bandits.phase import NEVER, Phase, estimate_of, has_stopped
from lpa_jax.bandits.policy import Policy, as_policy
from lpa_jax.bandits.progress import Progress
from lpa_jax.bandits.telling import told
from lpa_jax.bandits.trace import Tape, Trace, checkpoint_steps
from lpa_jax.estimators.discrete import NO_DERIVATIVE_OF_A_RUN, call_refusing_derivatives
from lpa_jax.estimators.sampling import value_rounding
from lpa_jax.status import Status, status_of, worst

_SHORT_BLOCK, _LONG_BLOCK = 256, 4096
"""The most rounds in a block, for short horizons and for all others. Each width is one compiled program."""


def simulate(
    key: Array,
    policy: Policy,
    bandit: Environment,
    horizon: int | Array,
    *,
    checkpoints: int = 100,
    history: bool = False,
    record: Callable[[Any], Any] | WithCounts | None = None,
) -> Trace:
    """Run `policy` on `bandit` for `horizon` rounds.

    A `Bandit` or a `ContextualBandit` tells the policy the noise, the bounds, the family and the rank that it
    was not given. The rank cannot be read from a traced Θ*, so it is then one, and a higher rank fails the
    run. In any other environment the Thompson policies learn the scales, and the others ask for them.

    Under tracing, a policy that has a bad argument, or chooses an arm that is not on offer, gives NaN regret.
    The policy's choices are discrete, so a derivative raises a `ValueError`; use `finite_difference`.

    Args:
        key: Random key. Under one key, every policy meets the same offers from an environment with no state.
        policy: A `Policy`, or any object with `init`, `select` and `update`.
        bandit: A `Bandit`, a `ContextualBandit` or any other `Environment`.
        horizon: T. For a policy made of phases, with no `history`, it may be traced; `checkpoints` must not
            exceed it.
        checkpoints: How many evenly spaced rounds to record the regret at.
        history: Also keep the arm and the reward of every round.
        record: `record(state)` gives your own measures of the policy's state, as any pytree of arrays, at
            each checkpoint. A built-in policy's state is a `parts.Progress`. Recording does not change the
            run.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> trace = lpa.simulate(key, lpa.policies.oful(), bandit, horizon=5000)
        >>> int(trace.counts.argmax()), bool(trace.regret[-1] < 500)
        (5, True)
    """
    policy, checkpoints = as_policy(policy), check.whole("checkpoints", checkpoints)
    if record is not None and not callable(record) and not isinstance(record, WithCounts):
        raise ValueError("record must be a function of the policy's state.")
    max_width = _LONG_BLOCK
    if check.concrete(horizon) or history:
        horizon = checked_horizon(check.whole("horizon", horizon))
        checkpoints = min(checkpoints, horizon)
        max_width = horizon if history else _SHORT_BLOCK if horizon <= _SHORT_BLOCK else _LONG_BLOCK

    def play() -> Trace:
        game, state, status = set_up(key, policy, bandit, horizon)
        measure = None
        if record is not None:
            measure = Measure(record, policy._own_state, progress.with_both_phases(state), place=0)
        run = _start(
            game, state.phases[0], checkpoint_steps(horizon, checkpoints), history and max_width, measure
        )
        opened, first = _play_first_phase(game, state, run, PlayOptions(max_width, False, measure=measure))

        if measure is not None and first is not None:
            switched = progress.with_phase(measure.state, 0, first).replace(_switched_at=opened.start)
            measure = measure.replace(state=switched, place=1)
        # Seeds have unequal rounds left only after a first phase, or if their horizons differ.
        rewinds = first is not None or not check.concrete(horizon)
        run = play_phase(game, opened.run, opened.start, PlayOptions(max_width, True, rewinds, measure))
        return _trace(game, opened._replace(run=run), first, status, measure)

    trace = call_refusing_derivatives(play, NO_DERIVATIVE_OF_A_RUN)
    report(trace.status)
    if check.has_failed(trace.regret):
        raise ValueError(_cause_of_failure(trace))
    return trace


def _cause_of_failure(trace: Trace) -> str:
    if trace.status == Status.BAD_ESTIMATE:
        return Status.BAD_ESTIMATE.message
    return (
        f"policy chose an arm outside 0 to {len(trace.counts) - 1} or one that was not available, or its "
        "estimate or a reward became NaN; check what your functions return and that each mask allows an "
        "arm, or centre the features, or use float64."
    )


def checked_horizon(horizon: int) -> int:
    if horizon >= NEVER:
        raise ValueError(f"horizon must be below 2^30, but is {horizon:,}; split the run.")
    return horizon


def check_family(policy: Policy, environment: Environment) -> None:
    """A Gaussian policy takes any rewards as numbers. The others need their own family, if one is stated."""
    family = policy._family
    if family not in ("gaussian", stated := getattr(environment, "family", family)):
        raise ValueError(f"policy expects the {family} family, and bandit has the {stated}; make them agree.")


def set_up(key: Array, policy: Policy, environment: Environment, horizon: Any) -> tuple[Game, Progress, Any]:
    """The game, the policy's first state, and the status of what the policy was told."""
    for_policy, for_game = jax.random.split(key)
    game = new_game(for_game, environment, jnp.asarray(horizon, jnp.int32))
    arms = game.arms_to_start_from()
    policy, status = told(policy, environment, arms)
    check_family(policy, environment)
    state = policy._begin(for_policy, arms, horizon)
    return game, progress.leave_design(state, logged=False) if game.masked else state, status


class BeforeLastPhase(NamedTuple):
    """A run just before its last phase."""

    run: Run
    start: Array
    status: Array
    valid: Array


@compiled("history", fast_compile=True)
def _start(game: Game, phase: Phase, steps: Any, history: int, measure: Measure | None) -> Run:
    """A run before its first round. `history` is the number of rounds whose arm and reward are kept."""
    tape, zero = Tape.start(game, steps, history or None), jnp.int32(0)
    if measure is not None:
        shapes = jax.eval_shape(lambda: measure(phase, zero, tape.counts))
        records = jax.tree.map(lambda x: jnp.zeros((len(steps), *x.shape), x.dtype), shapes)
        tape = tape.replace(records=records)
    return Run(phase, game.first_state(), tape, zero)


def _play_first_phase(
    game: Game, state: Progress, run: Run, options: PlayOptions
) -> tuple[BeforeLastPhase, Phase | None]:
    """Play the first of two phases, if there are two. Gives that phase as it ended, too."""
    zero = run.played
    if state._recipe is None:
        return BeforeLastPhase(run, zero, zero, state._valid), None
    run = play_phase(game, run, zero, options)
    first, second = progress.second_phase(state._recipe, run.phase, state._arms)
    resumed = run._replace(phase=second, played=zero)
    return BeforeLastPhase(resumed, run.played, status_of(first), state._valid), first


@compiled(fast_compile=True, in_parts=True)
def _trace(
    game: Game, ended: BeforeLastPhase, first: Phase | None, told_status: Array, measure: Measure | None
) -> Trace:
    """The result of a run whose last phase has been played."""
    run, estimate = ended.run, estimate_of(ended.run.phase)
    if estimate is None and first is not None:
        estimate = estimate_of(first)
    if measure is not None:
        run = run._replace(tape=run.tape.with_record(-1, measure(run.phase, game.horizon, run.tape.counts)))
    started_well = ended.valid & (told_status == Status.CONVERGED)

    tape, (offer, means) = run.tape, game.round_data(run.state, game.horizon - 1)
    arms = game.completed(offer).arms
    candidates = offer.available if game.arms is None else tape.offered
    if estimate is not None:
        check.has_shape("The policy's estimate", estimate := jnp.asarray(estimate), arms.shape[1:])
    if (recommended := getattr(run.phase, "recommended", None)) is None:
        scores = tape.counts.astype(means.dtype) if estimate is None else arms.values(estimate)
        recommended = first_best(scores, candidates)
    best = means.max() if candidates is None else jnp.where(candidates, means, -jnp.inf).max()
    simple_regret = best - means.at[recommended].get(mode="fill", fill_value=float("nan"))

    valid = started_well & ~jnp.isnan(tape.total)
    resolved = Status.UNRESOLVED.unless(_rewards_resolved(game.environment, arms))
    status = worst(told_status, ended.status, status_of(run.phase), resolved, Status.NOT_FINITE.unless(valid))
    arm, reward = tape.history or (None, None)
    stopping_time = None
    if (stopped := has_stopped(run.phase)) is not None:
        stopping_time = jnp.where(stopped, ended.start + run.phase.stopping_time, game.horizon)  # type: ignore[attr-defined]
    return Trace(
        step=tape.step,
        regret=jnp.where(started_well, tape.regret, jnp.nan),
        counts=tape.counts,
        converged=status == Status.CONVERGED,
        arm=arm,
        reward=reward,
        recommended=recommended,
        simple_regret=jnp.where(valid, simple_regret, jnp.nan),
        estimate=None if estimate is None else jnp.where(valid, estimate, jnp.nan),
        records=tape.records,
        status=status,
        stopped=stopped,
        stopping_time=stopping_time,
    )


def _rewards_resolved(bandit: Environment, arms: Any) -> Array | bool:
    """Whether the differences between the arms' means are well above their rounding error."""
    if not isinstance(bandit, LowRankRewards):
        return True
    gap = jnp.ptp(arms.values(bandit.theta))
    scale = jnp.where(gap > 0, gap, bandit.noise.max())
    return (scale == 0) | (value_rounding(arms, bandit.theta) <= 1e-3 * scale)
