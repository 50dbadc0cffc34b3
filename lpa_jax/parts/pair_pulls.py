"""The pulls of bilinear arms, kept so that they can be read on any tangent space."""

import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import precise
from lpa_jax._nodes import Node
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.changing import ChangingArms
from lpa_jax.arms.sets import ArmSet, BilinearArms, DenseArms
from lpa_jax.arms.tangent import of_pairs
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.tally import Tally
from lpa_jax.families import Family
from lpa_jax.parts.rounds import Rounds
from lpa_jax.parts.tally import Tally as TallyOfPulls
from lpa_jax.parts.tangent import Tangent

T = TypeVar("T")

_SAMPLED_FEATURES = 16
"""Changing arms are balanced on about this many of their features for each dimension."""


class PairPulls(Node):
    """The pulls so far, in balanced coordinates."""

    balance: Balance
    """Its arms are the fixed ones or, if they change, all pairs of a sample of their features."""

    @staticmethod
    def start(arms: ArmSet, keep: int | None) -> "PairPulls":
        if not isinstance(arms, ChangingArms):
            found = balance(arms)
            return OfFixedArms(found, TallyOfPulls.start(found.arms))
        assert keep is not None
        both_features = DenseArms(jnp.zeros((1, 1, sum(arms.shape[1:])), arms.dtype))
        rounds = Rounds.start(both_features, keep, "shorten the run, or pass factored=False")
        return OfChangingArms(balance(_sampled_pairs(arms)), rounds)

    def add(self, pulls: Pulls) -> Self:
        raise NotImplementedError

    def fold(
        self,
        tangent: Tangent,
        family: Family,
        term: Callable[[Tally], T],
        join: Callable[..., Array] = jnp.add,
    ) -> T:
        """Join `term` over tallies on the tangent space, which hold all the pulls between them."""
        raise NotImplementedError

    @property
    def within(self) -> Array:
        """The squared error within the arms of those tallies."""
        raise NotImplementedError


class OfFixedArms(PairPulls):
    """A table of counts and means."""

    tally: TallyOfPulls

    def add(self, pulls: Pulls) -> Self:
        return self.replace(tally=self.tally.add(pulls))

    def on(self, tangent: Tangent, family: Family) -> Tally:
        return Tally(tangent.arms(self.tally.arms), self.tally.counts, self.tally.means, family=family)

    def fold(
        self,
        tangent: Tangent,
        family: Family,
        term: Callable[[Tally], T],
        join: Callable[..., Array] = jnp.add,
    ) -> T:
        return term(self.on(tangent, family))

    @property
    def within(self) -> Array:
        return self.tally._within


class OfChangingArms(PairPulls):
    """Every round. Its two features are stored end to end, as one column."""

    rounds: Rounds

    @precise
    def add(self, pulls: Pulls) -> Self:
        assert pulls.matrix is not None
        x, z = jax.vmap(_factors_of)(pulls.matrix)
        features = jnp.c_[x @ self.balance.rows.basis, z @ self.balance.columns.basis]
        return self.replace(rounds=self.rounds.add(pulls.replace(matrix=features[..., None])))

    @precise
    def fold(
        self,
        tangent: Tangent,
        family: Family,
        term: Callable[[Tally], T],
        join: Callable[..., Array] = jnp.add,
    ) -> T:
        def of_chunk(features: DenseArms, counts: Array, rewards: Array) -> T:
            x, z = jnp.split(features.flat, [len(tangent.left)], axis=1)
            arms = DenseArms(of_pairs(x @ tangent.left, z @ tangent.right, tangent.rank)[:, None])
            return term(Tally(arms, counts, rewards, family=family))

        return self.rounds.fold(of_chunk, join)

    @property
    def within(self) -> Array:
        return jnp.zeros((), self.rounds.rewards.dtype)


def _sampled_pairs(arms: ChangingArms) -> ArmSet:
    """All pairs of a sample of the row features and a sample of the column features, from many rounds."""

    def sample(by_round: Array) -> Array:
        _, offered, d = by_round.shape
        return by_round[: max(8, math.ceil(_SAMPLED_FEATURES * d / offered))].reshape(-1, d)

    features = arms.for_each_round(lambda offered: offered.features)
    assert features is not None
    return BilinearArms(*map(sample, features))


def _factors_of(matrix: Array) -> tuple[Array, Array]:
    """An x and a z whose outer product is this matrix of rank one, from the lines of its largest entry."""
    row, column = jnp.divmod(jnp.argmax(jnp.abs(matrix)), matrix.shape[1])
    largest = matrix[row, column]
    return matrix[:, column], matrix[row] / jnp.where(largest == 0, 1, largest)
