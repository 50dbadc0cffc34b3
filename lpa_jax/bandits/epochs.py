"""Play one phase: its epochs, and in them its blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled, largest_lane, only_if, where
from lpa_jax._nodes import Node
from lpa_jax.bandits.blocks import RoundRange, empty_block, play_block, width_for
from lpa_jax.bandits.game import Game
from lpa_jax.bandits.phase import Phase, Pulls, epoch_end, has_stopped, is_sequential, length_of
from lpa_jax.bandits.progress import Progress, with_phase
from lpa_jax.bandits.trace import Tape


class WithCounts(Node):
    """A `record` whose function also takes how often each arm has been pulled."""

    function: Callable[[Any, Array], Any]


class Measure(Node):
    """The user's `record`, as a function of the phase that is being played and of the round of the run."""

    record: Callable[[Any], Any] | WithCounts
    own_state: Callable[[Progress], Any]
    """The state as the policy's own functions know it."""
    state: Progress
    place: int
    """Which of the state's phases is being played."""

    def __call__(self, phase: Phase, t: Array, counts: Array) -> Any:
        record = self.record
        state = self.own_state(with_phase(self.state, self.place, phase).replace(played=t))
        values = record.function(state, counts) if isinstance(record, WithCounts) else record(state)
        return jax.tree.map(jnp.asarray, values)


class Run(NamedTuple):
    phase: Phase
    state: Any
    """The environment's state."""
    tape: Tape
    played: Array
    """The rounds played so far in this phase."""


class PlayOptions(Node):
    """How a phase is to be played."""

    max_width: int
    """The most rounds in a block."""
    is_last: bool
    rewinds: bool = False
    """Whether to undo the padding rounds that a seed plays past its horizon, so that its final phase is
    exact.
    """
    measure: Measure | None = None


@compiled()
def play_phase(game: Game, run: Run, start: Array, options: PlayOptions) -> Run:
    """Play from round `start` until the horizon or, for a first phase, until its length if that is sooner."""
    width, room = width_for(game, run.phase, options.max_width), game.horizon - start
    means = game.round_data(None, start).means if game.has_fixed_means else None
    # Under vmap, seeds begin their last phase at different rounds. If that phase is sequential, every seed
    # plays as many rounds as the one with the most left, so no round needs a mask. Rounds past the horizon
    # are padding.
    in_step = options.is_last and is_sequential(run.phase)
    rewinds, longest_room = in_step and options.rewinds, largest_lane(room) if in_step else room

    # Once a phase has stopped, it pulls one arm for good, so the rest is simulated only if the rewards are
    # wanted.
    skips = means is not None and run.tape.history is None and options.is_last and not in_step
    skips = skips and has_stopped(run.phase) is not None

    def limit(phase: Phase) -> Array:
        if skips and (stopped := has_stopped(phase)) is not None:
            return jnp.where(stopped, 0, room)
        return longest_room if options.is_last else jnp.minimum(room, length_of(phase))

    def block(carry: tuple[Run, Any, Array]) -> tuple[Run, Any, Array]:
        (before, state, tape, played), last_live, end = carry
        phase, state, made, rounds = play_block(
            game, before, state, RoundRange(start, played, end, width), means
        )
        pulls = made.pulls.replace(live=jnp.arange(width) < jnp.minimum(rounds, room - played))
        tape = tape.add(start + played, made._replace(pulls=pulls))
        if options.measure is not None:
            tape = _with_records(tape, before, pulls, start + played, options.measure)
        if rewinds:
            last_live = where(played < room, (before, pulls), last_live)
        return Run(phase.absorb(pulls), state, tape, played + rounds), last_live, end

    def epoch(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, last_live = carry
        end = jnp.minimum(epoch_end(run.phase, run.played), limit(run.phase))
        run, last_live, _ = lax.while_loop(lambda c: c[0].played < c[2], block, (run, last_live, end))
        phase, played = run.phase, run.played
        if rewinds:
            ran_over = (played >= longest_room) & (played > room)
            phase = only_if(ran_over, lambda: _replayed(*last_live), phase)
            played = jnp.where(ran_over, room, played)
        return run._replace(phase=phase.refresh(played)), last_live

    last_live = (run.phase, empty_block(game, width).pulls) if rewinds else None
    run = lax.while_loop(lambda c: c[0].played < limit(c[0].phase), epoch, (run, last_live))[0]
    return _skipped_to_the_end(run, start, means, options.measure) if skips else run


def _skipped_to_the_end(run: Run, start: Array, means: Any, measure: Measure | None) -> Run:
    phase: Any = run.phase
    first = start + run.played
    tape = run.tape.repeating(first, phase.recommended, means.max() - means[phase.recommended])
    if measure is not None:
        earliest = jnp.sum(tape.step < first, dtype=jnp.int32)

        def one_checkpoint(c: Array, tape: Tape) -> Tape:
            counts = run.tape.counts.at[phase.recommended].add(tape.step[c] - first)
            return tape.with_record(c, measure(phase, tape.step[c], counts))

        tape = lax.fori_loop(earliest, len(tape.step), one_checkpoint, tape)
    return run._replace(tape=tape)


def _reacted(phase: Phase, pulls: Pulls, first: Array, stop: Array) -> Phase:
    """Apply `react` again for the rounds from `first` to `stop` of a block."""
    if not is_sequential(phase):
        return phase
    return lax.fori_loop(
        first, stop, lambda i, phase: phase.react(jax.tree.map(lambda x: x[i], pulls)), phase
    )


def _replayed(before: Phase, pulls: Pulls) -> Phase:
    return _reacted(before, pulls, jnp.int32(0), pulls.live.sum(dtype=jnp.int32)).absorb(pulls)


def _with_records(tape: Tape, before: Phase, pulls: Pulls, first: Array, measure: Measure) -> Tape:
    """Measure the phase at each checkpoint in a block. It works on a copy, so the run takes the same course.

    A checkpoint at the end of a block is left to the next, and so comes after any refresh.
    """
    earliest, stop = (jnp.sum(tape.step < t, dtype=jnp.int32) for t in (first, first + pulls.live.sum()))

    def one_checkpoint(c: Array, carry: tuple[Tape, Phase, Array]) -> tuple[Tape, Phase, Array]:
        tape, phase, done = carry
        rounds = tape.step[c] - first
        phase = _reacted(phase, pulls, done, rounds)
        is_past = jnp.arange(len(pulls.live)) < rounds
        # The tape has counted the whole block already.
        counts = tape.counts.at[pulls.arm].add(-(pulls.live & ~is_past).astype(jnp.int32))
        measures = measure(phase.absorb(pulls.replace(live=is_past)), tape.step[c], counts)
        return tape.with_record(c, measures), phase, rounds

    return lax.fori_loop(earliest, stop, one_checkpoint, (tape, before, jnp.int32(0)))[0]
