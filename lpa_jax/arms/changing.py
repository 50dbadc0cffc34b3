"""Arms that are new in every round."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
from jax import Array

from lpa_jax._fusion import materialised
from lpa_jax._jax import precise
from lpa_jax.arms.sets import Arms, ArmSet, DenseArms, as_arms
from lpa_jax.arms.subspaces import SubspaceArms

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


def as_round(offered: Arms) -> ArmSet:
    """Check the arms that one round offers."""
    if isinstance(offered, SubspaceArms):
        raise ValueError(
            "Arms that change from round to round cannot be marked as a subspace or as Hermitian. Offer "
            "fixed arms with a mask (available=), or leave the mark off and use oful or a Thompson policy."
        )
    return as_arms(offered)


def by_rows(arms: DenseArms) -> Array:
    """Each arm flattened by rows, shape (K, p). Unlike `flat`, it does not transpose newly drawn arms."""
    return materialised(arms.dense().reshape(len(arms), -1))


@precise
def values_of_new_arms(arms: ArmSet, thetas: Array) -> Array:
    """`arms.values` of n matrices, shape (d1, d2, n), as (K, n)."""
    if isinstance(arms, DenseArms):
        return by_rows(arms) @ thetas.reshape(arms.dimension, -1)
    return jax.vmap(arms.values, 2, 1)(thetas)


def pooled(rounds: ArmSet, count: int) -> ChangingArms:
    """Pool the arms of `count` rounds, which are stacked along a leading axis."""
    _, d1, d2 = rounds.shape
    matrices = jax.vmap(lambda arms: arms.dense(), axis_size=count)(rounds)
    return ChangingArms(matrices.reshape(-1, d1, d2).mT, rounds)
