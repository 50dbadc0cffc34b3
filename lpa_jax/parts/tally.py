"""The sufficient statistics of least squares on the rewards so far.

Their memory does not grow with the rounds, unless they keep those.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._indexing import look_up, sum_into
from lpa_jax._jax import precise
from lpa_jax.arms.pairs import features_of
from lpa_jax.arms.sets import Arms, ArmSet, BilinearArms, DenseArms, as_arms
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators import tally as tallies
from lpa_jax.families import GAUSSIAN, Family
from lpa_jax.linalg.kernels import qr
from lpa_jax.linalg.vec import vec
from lpa_jax.parts.coordinates import Balanced, check_room_for_a_regression
from lpa_jax.parts.rounds import PairRounds, Rounds


class Tally(tallies.Tally):
    """Each arm's number of pulls and mean reward. Unlike a sum, a mean stays accurate in float32.

    On changing arms it holds p + 2 pseudo-arms, pulled once each, that have the same squared error as the
    real pulls for every Θ. So code for least squares on a tally works on both kinds.

    Attributes:
        arms: The K arms.
        means: Each arm's mean reward, or zero, shape (K,).

    Examples:
        >>> pulls = lpa.parts.Pulls(np.array([1, 1]), np.array([2.0, 4.0]), np.array([True, True]))
        >>> tally = lpa.parts.Tally.start(lpa.arms.entries(1, 2)).add(pulls)
        >>> tally.counts.tolist(), tally.sums.tolist(), int(tally.size)
        ([0.0, 2.0], [0.0, 6.0], 2)
    """

    _pulls: Array
    """The counts as whole numbers, which stay exact in a run of any length."""
    _within: Array
    """The squared error within arms."""
    _rounds: Rounds | None
    _has_pseudo_arms: ClassVar[bool] = False

    def __init__(self, arms: ArmSet, means: Array, pulls: Array, rounds: Rounds | None = None) -> None:
        vars(self).update(
            arms=arms, means=means, _pulls=pulls, _within=jnp.zeros((), arms.dtype), _rounds=rounds
        )

    @staticmethod
    def start(arms: Arms, keep: int | None = None) -> "Tally":
        """An empty tally.

        On changing arms, `keep` makes room to store that many rounds, which a likelihood needs.
        """
        arms = as_arms(arms)
        if arms.changing:
            check_room_for_a_regression(arms)
            return Compressed(arms, None if keep is None else Rounds.start(arms, keep))
        return Tally(arms, jnp.zeros(len(arms), arms.dtype), jnp.zeros(len(arms), jnp.int32))

    @property  # type: ignore[misc]
    def counts(self) -> Array:
        """Each arm's pulls, shape (K,), in the arms' dtype."""
        return self._pulls.astype(self.means.dtype)

    @property
    def size(self) -> Array:
        """The number of pulls in all."""
        return self._pulls.sum(dtype=jnp.int32)

    def add(self, pulls: Pulls) -> Self:
        """Add the live rounds of a block."""
        arm, reward, live, k = pulls.arm, pulls.reward, pulls.live, len(self.arms)
        counts = self._pulls + sum_into(live.astype(jnp.int32), arm, k)
        excess = sum_into(jnp.where(live, reward - look_up(self.means, arm), 0), arm, k)
        means = self.means + excess / jnp.maximum(counts, 1).astype(excess.dtype)
        # This is Welford's update. An arm's first rewards are measured from their own mean.
        before = jnp.where(self._pulls > 0, self.means, means)
        squares = jnp.sum((reward - look_up(before, arm)) * (reward - look_up(means, arm)), where=live)
        return self.replace(means=means, _pulls=counts, _within=self._within + squares)

    def _as_responses(self, family: Family = GAUSSIAN) -> tallies.Tally:
        """Only the counts and the means, as the responses of a family."""
        return tallies.Tally(self.arms, self.counts, self.means, family=family)

    @property
    def _ones(self) -> Array:
        """The means, if every reward had been one."""
        return jnp.ones_like(self.means)

    @property
    def _reward_size(self) -> Array:
        return jnp.abs(self.means).max()

    def _in(self, balanced: Balanced) -> "Tally":
        """The same pulls in balanced coordinates."""
        return self.replace(arms=balanced.arms)

    def _mapped(self, linear: Callable[[ArmSet], DenseArms]) -> "Tally":
        """The same pulls, of the arms' images under a linear map."""
        return self.replace(arms=linear(self.arms))


class Compressed(Tally):
    """The triangular factor R of the matrix that has a row `(vec(A), 1, reward)` for each pull.

    A sum of squares would square the condition number of the arms, and Householder's QR does not.
    """

    _constant: Array
    _has_pseudo_arms: ClassVar[bool] = True

    def __init__(self, arms: ArmSet, rounds: Rounds | None) -> None:
        """An empty tally for arms of this shape."""
        (_, d1, d2), column = arms.shape, jnp.zeros(arms.dimension + 2, arms.dtype)
        super().__init__(
            DenseArms(jnp.zeros((len(column), d2, d1), arms.dtype)), column, jnp.int32(0), rounds
        )
        vars(self).update(_constant=column)

    @property  # type: ignore[misc]
    def counts(self) -> Array:
        return jnp.ones_like(self.means)

    @precise
    def add(self, pulls: Pulls) -> Self:
        assert pulls.matrix is not None
        new = jnp.c_[vec(pulls.matrix), jnp.ones_like(pulls.reward), pulls.reward]
        return self._factored(jnp.where(pulls.live[:, None], new, 0)).replace(
            _pulls=self._pulls + pulls.live.sum(dtype=jnp.int32),
            _rounds=None if self._rounds is None else self._rounds.add(pulls),
        )

    def _factored(self, *more_rows: Array) -> Self:
        before = self.arms._as_dense()
        factor = qr(jnp.concatenate([jnp.c_[before.flat, self._constant, self.means], *more_rows]))[1]
        arms = DenseArms(factor[:, :-2].reshape(-1, *before.vectors.shape[1:]))
        return self.replace(arms=arms, _constant=factor[:, -2], means=factor[:, -1])

    @property
    def _ones(self) -> Array:
        return self._constant

    @property
    def _reward_size(self) -> Array:
        return jnp.abs(self.means).max() / jnp.sqrt(jnp.maximum(self._pulls, 1).astype(self.means.dtype))

    def _in(self, balanced: Balanced) -> Self:
        return self.replace(arms=balanced.coordinates.of(self.arms), _rounds=None)

    def _mapped(self, linear: Callable[[ArmSet], DenseArms]) -> Self:
        rounds = None if self._rounds is None else self._rounds.replace(arms=linear(self._rounds.arms))
        return self.replace(arms=linear(self.arms), _rounds=rounds)._factored()


class OfPairs(Tally):
    """Every pull of changing pairs, as an arm of its own that is stored by its two features.

    The arms become matrices only for code that reads them so. A regression compresses their images.
    """

    _kept: PairRounds

    def __init__(self, arms: ArmSet, keep: int) -> None:
        vars(self).update(_kept=PairRounds.start(arms, keep))

    @property  # type: ignore[misc]
    def arms(self) -> ArmSet:
        return self._images(lambda pair: pair._as_dense())

    @property  # type: ignore[misc]
    def means(self) -> Array:
        return self._kept.rounds.rewards

    @property  # type: ignore[misc]
    def _pulls(self) -> Array:
        return self._kept.rounds.counts.astype(jnp.int32)

    @property  # type: ignore[misc]
    def _rounds(self) -> Rounds | None:
        return self._kept.rounds.replace(arms=self.arms)

    def add(self, pulls: Pulls) -> Self:
        assert pulls.matrix is not None
        return self.replace(_kept=self._kept.add(pulls, *features_of(pulls.matrix)))

    def _in(self, balanced: Balanced) -> Tally:
        return self._mapped(lambda pair: pair._as_dense())._in(balanced)

    def _mapped(self, linear: Callable[[ArmSet], DenseArms]) -> Tally:
        images = self._images(linear)
        empty = Compressed(images, self._kept.rounds.replace(arms=images))
        return empty._factored(jnp.c_[images.flat, self.counts, self.means]).replace(_pulls=self.size)

    def _images(self, linear: Callable[[ArmSet], DenseArms]) -> DenseArms:
        def of_pair(x: Array, z: Array) -> Array:
            return linear(BilinearArms(x[None], z[None])).vectors[0]

        return DenseArms(jax.vmap(of_pair)(*self._kept.features(self._kept.rounds.arms)))
