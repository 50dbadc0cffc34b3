"""Storage for every round of a run on changing arms, for work that running sums cannot support."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._indexing import put_rows
from lpa_jax._jax import largest_lane, zeros_in_shape_of
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.bandits.phase import Pulls

T = TypeVar("T")

_CHUNK = 256


class Rounds(Node):
    """The pulled arms and their rewards, in arrays that have room for the whole run."""

    arms: DenseArms
    rewards: Array
    size: Array

    @staticmethod
    def start(arms: ArmSet, capacity: int, remedy: str = "shorten the run") -> "Rounds":
        if not check.concrete(capacity):
            raise ValueError("horizon sets how many rounds this policy keeps, so it cannot be traced.")
        rows = -(-int(capacity) // _CHUNK) * _CHUNK
        check.fits_in_memory(f"Keeping {capacity:,} rounds", 3 * rows * arms.dimension, arms.dtype, remedy)
        matrices = jnp.zeros((rows, *arms.shape[:0:-1]), arms.dtype)
        return Rounds(DenseArms(matrices), jnp.zeros(rows, arms.dtype), jnp.int32(0))

    def add(self, pulls: Pulls) -> Self:
        assert pulls.matrix is not None
        place = self.size + jnp.arange(len(pulls.live))
        return self.replace(
            arms=DenseArms(put_rows(self.arms.vectors, place, pulls.matrix.mT, pulls.live)),
            rewards=put_rows(self.rewards, place, pulls.reward, pulls.live),
            size=self.size + pulls.live.sum(dtype=jnp.int32),
        )

    @property
    def counts(self) -> Array:
        """One for each round that was played, and zero for the empty room."""
        return (jnp.arange(len(self.rewards)) < self.size).astype(self.rewards.dtype)

    def fold(self, term: Callable[[DenseArms, Array, Array], T], join: Callable[..., Array] = jnp.add) -> T:
        """Join `term(arms, counts, rewards)` over chunks of the rounds, starting from zero.

        A count is one for a round that was played, and otherwise zero. The empty room costs no time.
        """

        def of_chunk(number: Array) -> T:
            first = number * _CHUNK
            vectors, rewards = (
                lax.dynamic_slice_in_dim(array, first, _CHUNK) for array in (self.arms.vectors, self.rewards)
            )
            played = first + jnp.arange(_CHUNK) < self.size
            return term(DenseArms(vectors), played.astype(rewards.dtype), rewards)

        chunks, zero = largest_lane(-(-self.size // _CHUNK)), jnp.int32(0)
        return lax.fori_loop(
            zero,
            chunks,
            lambda i, total: jax.tree.map(join, total, of_chunk(i)),
            zeros_in_shape_of(of_chunk, zero),
        )


class PairRounds(Node):
    """The rounds of changing pairs, which take d1 + d2 numbers each."""

    rounds: Rounds
    """A round's arm is one column: its row feature, and then its column feature."""
    rows: int

    @staticmethod
    def start(arms: ArmSet, capacity: int, remedy: str = "shorten the run") -> "PairRounds":
        _, d1, d2 = arms.shape
        column = DenseArms(jnp.zeros((1, 1, d1 + d2), arms.dtype))
        return PairRounds(Rounds.start(column, capacity, remedy), d1)

    def add(self, pulls: Pulls, x: Array, z: Array) -> Self:
        return self.replace(rounds=self.rounds.add(pulls.replace(matrix=jnp.c_[x, z][..., None])))

    def features(self, stored: DenseArms) -> tuple[Array, Array]:
        """The x and the z of the stored arms, or of a chunk of them."""
        return stored.flat[:, : self.rows], stored.flat[:, self.rows :]
