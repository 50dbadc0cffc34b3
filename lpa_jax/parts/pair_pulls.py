"""The pulls of bilinear arms, kept so that they can be read on any tangent space."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import precise
from lpa_jax._nodes import Node
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.changing import ChangingArms, pairs_of_some_rounds
from lpa_jax.arms.pairs import features_of
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.arms.tangent import of_pairs
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.tally import Tally
from lpa_jax.families import Family
from lpa_jax.parts.rounds import PairRounds
from lpa_jax.parts.tally import Tally as TallyOfPulls
from lpa_jax.parts.tangent import Tangent

T = TypeVar("T")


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
        kept = PairRounds.start(arms, keep, "shorten the run, or pass factored=False")
        return OfChangingArms(balance(pairs_of_some_rounds(*arms.features_by_round)), kept)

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
    """The features of every round."""

    kept: PairRounds

    @precise
    def add(self, pulls: Pulls) -> Self:
        assert pulls.matrix is not None
        (x, z), found = features_of(pulls.matrix), self.balance
        return self.replace(kept=self.kept.add(pulls, x @ found.rows.basis, z @ found.columns.basis))

    @precise
    def fold(
        self,
        tangent: Tangent,
        family: Family,
        term: Callable[[Tally], T],
        join: Callable[..., Array] = jnp.add,
    ) -> T:
        def of_chunk(stored: DenseArms, counts: Array, rewards: Array) -> T:
            x, z = self.kept.features(stored)
            arms = DenseArms(of_pairs(x @ tangent.left, z @ tangent.right, tangent.rank)[:, None])
            return term(Tally(arms, counts, rewards, family=family))

        return self.kept.rounds.fold(of_chunk, join)

    @property
    def within(self) -> Array:
        return jnp.zeros((), self.balance.arms.dtype)
