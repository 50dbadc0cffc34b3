"""Phases, which keep the work of a round apart from that of a block and that of an epoch.

Playing a phase in blocks saves time in two ways. Under `vmap`, a `cond` on a value that differs by seed would
run both branches in every round. And rounds that use no feedback can all be played at once.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._nodes import Node
from lpa_jax.bandits.offer import Offer

NEVER = 2**30


class Pulls(Node):
    """The rounds of one block, along the first axis of every field. For `Phase.react`, a single round.

    Attributes:
        arm: The arms' numbers.
        reward: Their rewards.
        live: Whether each round was played. Blocks have a fixed width, and end in padding.
        matrix: On changing arms, the arms themselves, shape (..., d1, d2). Otherwise `None`.

    Examples:
        >>> pulls = lpa.parts.Pulls(np.array([1, 1, 0]), np.array([2.0, 4.0, 9.0]), live=np.arange(3) < 2)
        >>> lpa.parts.Tally.start(lpa.arms.entries(1, 2)).add(pulls).means.tolist()
        [0.0, 3.0]
    """

    arm: Array
    reward: Array
    live: Array
    matrix: Array | None = None


class Phase(Node):
    """One stage of a policy, with its state.

    Subclass it, write `choose`, and return it from `phased`'s `start`.

    A subclass is a frozen dataclass and a pytree, as an `Environment` is, and each method that learns returns
    a changed copy. Rounds count from the start of the phase. Put each piece of work in the method that runs
    least often and still allows it:

    | Method | Runs | Suits |
    |---|---|---|
    | `react` | After every round | A rank-one update. Without it, the rounds of a block are played at once. |
    | `absorb` | After every block | Sums and counts |
    | `refresh` | After every epoch, and at the end | A fit, a decomposition or a design |

    A run reads five more names, as fields or properties, if the phase has them. `length` is the number of
    rounds of a first phase, which may differ by seed, and which `refresh` may change. `estimate` is a (d1,
    d2) matrix. `status` is a `Status` code. `recommended` is the arm that the last phase holds to be best.
    `stopping_time` is zero until that answer is final, and then the rounds that it took; from then on the
    phase must pull only that arm, if it is available, and a run may skip its remaining rounds.

    Attributes:
        block: The most rounds in a block.
        unroll: The rounds that an accelerator compiles together. More save launches, and suit a short
            `react`.

    Examples:
        >>> class Greedy(lpa.parts.Phase):
        ...     tally: lpa.parts.Tally
        ...
        ...     def choose(self, key, t, offer):
        ...         return offer.best(self.tally.means + 9 * (self.tally.counts == 0))
        ...
        ...     def absorb(self, pulls):
        ...         return self.replace(tally=self.tally.add(pulls))
        ...
        ...     def epoch(self, played):
        ...         return 10
        >>> policy = lpa.parts.phased(lambda key, arms, horizon: Greedy(lpa.parts.Tally.start(arms)))
        >>> lpa.simulate(key, policy, lpa.Bandit(lpa.arms.entries(1, 2), [[0, 5]]), 100).counts.tolist()
        [10, 90]
    """

    block: ClassVar[int] = 256
    unroll: ClassVar[int] = 1

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        """The arm for round t. A choice that reads what `absorb` keeps must last only for an epoch."""
        raise ValueError(f"{type(self).__name__} must define choose(self, key, t, offer).")

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        """The arms for many rounds with one offer. Write it if it can beat `choose` under `vmap`."""
        keys = jax.random.split(key, len(rounds))
        return jax.vmap(lambda key, t: chosen(self, key, t, offer))(keys, rounds)

    def react(self, pull: Pulls) -> Self:
        """Learn from one round, before the next choice."""
        return self

    def absorb(self, pulls: Pulls) -> Self:
        """Learn from a block. Its live rounds come first. In a live run every block has one round."""
        return self

    def epoch(self, played: Array) -> Array | int:
        """The length of the epoch that starts after this many rounds. By default the phase is one epoch."""
        return NEVER

    def refresh(self, played: Array) -> Self:
        """Do the work that is needed only once in an epoch, such as a fit or a design."""
        return self

    def _leave_design(self, logged: bool) -> Self:
        """Tell the phase that its pulls will not follow its own draws, because of masks or an earlier log."""
        return self

    def _verify(self) -> None:
        """Raise if a concrete phase cannot be played."""


def is_sequential(phase: Phase) -> bool:
    return type(phase).react is not Phase.react


def chosen(phase: Phase, key: Array, t: Array, offer: Offer) -> Array:
    arm = jnp.asarray(phase.choose(key, t, offer))
    if arm.shape != () or not jnp.issubdtype(arm.dtype, jnp.integer):
        raise ValueError(
            f"policy.select, or a phase's choose, must return one integer, not {arm.dtype} {arm.shape}."
        )
    return arm.astype(jnp.int32)


def estimate_of(phase: Phase) -> Array | None:
    return getattr(phase, "estimate", None)


def has_stopped(phase: Phase) -> Array | None:
    """Whether the phase's answer is final, or `None` if it has no stopping rule."""
    stopping_time = getattr(phase, "stopping_time", None)
    return None if stopping_time is None else stopping_time > 0


def length_of(phase: Phase) -> Array:
    """The length of a first phase, as a whole number of rounds."""
    return whole_rounds(jnp.ceil(phase.length))  # type: ignore[attr-defined]


def epoch_end(phase: Phase, played: Array) -> Array:
    return played + whole_rounds(phase.epoch(played))


def whole_rounds(rounds: Any) -> Array:
    """A whole number of rounds, and at least one, even if a bad traced number has made it NaN."""
    return jnp.clip(jnp.nan_to_num(rounds, nan=NEVER), 1, NEVER).astype(jnp.int32)
