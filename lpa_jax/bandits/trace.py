"""`Trace`, which is the result of a run, and the buffers that are filled while it is played."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._indexing import put_rows
from lpa_jax._nodes import Node
from lpa_jax.bandits.blocks import Block
from lpa_jax.bandits.game import Game


class Trace(Node):
    """The course of one run.

    Attributes:
        step: The rounds played at each checkpoint, shape (C,). The last is the horizon.
        regret: Cumulative pseudo-regret at each checkpoint, shape (C,), against each round's best available
            arm.
        counts: How often each arm was pulled, shape (K,). On changing arms, each place in the offer.
        converged: False if a solver inside the policy stopped short of its tolerance, or if the dtype cannot
            resolve the features or the rewards. Then centre them, or use float64.
        arm: The arm of every round, shape (T,), with `history=True`; otherwise `None`.
        reward: The reward of every round, likewise.
        recommended: The policy's own answer, if it gives one. Otherwise the best arm under `estimate` or,
            without one, the arm pulled most, of those that have been available. On changing arms it is one of
            the last round's.
        simple_regret: How far its mean falls short of the best of those arms, in the last round.
        estimate: The policy's last estimate of Θ*, shape (d1, d2), or `None` if it keeps none.
        records: What `record` returned, with a leading axis for the checkpoints; otherwise `None`.
        status: The cause of a false `converged`, as a `Status` code.
        stopped: For a policy with a stopping rule, whether its answer became final; otherwise `None`. From
            then on it pulls that arm, which is what `regret` and `counts` show.
        stopping_time: The rounds that this took, or the horizon if it has not `stopped`; otherwise `None`.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> trace = lpa.simulate(key, lpa.policies.oful(), bandit, 5000)
        >>> trace.step[-2:].tolist(), int(trace.recommended), float(trace.simple_regret)
        ([4950, 5000], 5, 0.0)
    """

    step: Array
    regret: Array
    counts: Array
    converged: Array
    arm: Array | None
    reward: Array | None
    recommended: Array | None = None
    simple_regret: Array | None = None
    estimate: Array | None = None
    records: Any = None
    status: Array | None = None
    stopped: Array | None = None
    stopping_time: Array | None = None


def checkpoint_steps(horizon: Any, checkpoints: int) -> Any:
    """Evenly spaced rounds that end at the horizon."""
    marks = np.arange(1, checkpoints + 1)
    if check.concrete(horizon):
        return (-(-marks * horizon // checkpoints)).astype(np.int32)
    # Dividing first avoids an overflow.
    whole, rest = jnp.divmod(jnp.asarray(horizon, jnp.int32), checkpoints)
    return (whole * marks - (-rest * marks // checkpoints)).astype(jnp.int32)


class Tape(Node):
    """The part of a `Trace` that is written during the run."""

    step: Array
    regret: Array
    counts: Array
    total: Array
    compensation: Array
    """The rounding error of `total`, which is added back as in Kahan's summation."""
    offered: Array | None
    """With masks, whether each arm has been available."""
    history: tuple[Array, Array] | None
    records: Any

    @staticmethod
    def start(game: Game, steps: Any, history: int | None) -> "Tape":
        """Empty buffers. `history` is the number of rounds whose arm and reward are kept, or `None`."""
        arms = game.shapes()
        zero = jnp.zeros((), arms.dtype)
        return Tape(
            step=jnp.asarray(steps),
            regret=jnp.zeros(len(steps), arms.dtype),
            counts=jnp.zeros(len(arms), jnp.int32),
            total=zero,
            compensation=zero,
            offered=jnp.zeros(len(arms), bool) if game.masked else None,
            history=None
            if history is None
            else (jnp.zeros(history, jnp.int32), jnp.zeros(history, arms.dtype)),
            records=None,
        )

    def add(self, first: Array, block: Block) -> "Tape":
        """Record the live rounds of a block that begins at round `first`."""
        pulls, live = block.pulls, block.pulls.live
        running = jnp.cumsum(jnp.where(live, block.regrets, 0)) + self.compensation
        at = self.step - first - 1
        reached, total = (at >= 0) & (at < live.sum()), self.total + running[-1]
        tape = self.replace(
            regret=jnp.where(reached, self.total + running.at[at].get(mode="clip"), self.regret),
            counts=self.counts.at[pulls.arm].add(live.astype(jnp.int32)),
            total=total,
            compensation=running[-1] - (total - self.total),
        )
        if self.offered is not None and block.available is not None:
            tape = tape.replace(offered=self.offered | (block.available & live[:, None]).any(axis=0))
        if self.history is not None:
            (arm, reward), rounds = self.history, first + jnp.arange(len(live))
            history = put_rows(arm, rounds, pulls.arm, live), put_rows(reward, rounds, pulls.reward, live)
            tape = tape.replace(history=history)
        return tape

    def repeating(self, first: Array, arm: Array, gap: Array) -> "Tape":
        """Record one arm as pulled in every round from `first` to the horizon."""
        rounds = self.step - first
        regret = jnp.where(rounds > 0, self.total + (self.compensation + gap * rounds), self.regret)
        return self.replace(regret=regret, counts=self.counts.at[arm].add(rounds[-1]), total=regret[-1])

    def with_record(self, checkpoint: Any, measures: Any) -> "Tape":
        return self.replace(
            records=jax.tree.map(lambda rows, x: rows.at[checkpoint].set(x), self.records, measures)
        )
