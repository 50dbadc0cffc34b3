"""Arms that are new in every round."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax

from lpa_jax.arms.sets import Arms, ArmSet, DenseArms, as_arms

T = TypeVar("T")


class ChangingArms(DenseArms):
    """A sample of the arms of a few rounds, pooled into one set.

    It shows a policy their shape and scale, and is never played.
    """

    rounds: ArmSet
    """The same arms as they were offered, with a leading axis for the round."""
    changing: ClassVar[bool] = True

    def for_each_round(self, function: Callable[[ArmSet], T]) -> T:
        return jax.vmap(function, axis_size=len(self) // len(self.rounds))(self.rounds)

    def _real(self) -> DenseArms:
        return DenseArms(self.vectors)

    def _mapped(self, linear: Callable[[ArmSet], DenseArms]) -> DenseArms:
        return ChangingArms(linear(self).vectors, self.for_each_round(linear))


def as_round(offered: Arms) -> ArmSet:
    """Check the arms that one round offers."""
    arms = as_arms(offered)
    if arms._has_subspace:
        raise ValueError(
            "Arms that change from round to round cannot be marked as a subspace or as Hermitian. Offer "
            "fixed arms with a mask (available=), or leave the mark off and use oful or a Thompson policy."
        )
    return arms


def pooled(rounds: ArmSet, count: int) -> ChangingArms:
    """Pool the arms of `count` rounds, which are stacked along a leading axis."""
    _, d1, d2 = rounds.shape
    matrices = jax.vmap(lambda arms: arms.dense(), axis_size=count)(rounds)
    return ChangingArms(matrices.reshape(-1, d1, d2).mT, rounds)
