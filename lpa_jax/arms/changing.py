"""Arms that are new in every round."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.arms.sets import Arms, ArmSet, DenseArms, as_arms

T = TypeVar("T")


class ChangingArms(DenseArms):
    """A sample of the arms of a few rounds, pooled into one set.

    It shows a policy their shape and scale, and is never played. The arms stay in the form in which they were
    offered, and become matrices only for code that reads them so.
    """

    rounds: ArmSet
    """The arms, with a leading axis for the round."""
    count: int
    """The number of rounds."""
    changing: ClassVar[bool] = True

    def __init__(self, rounds: ArmSet, count: int) -> None:
        vars(self).update(rounds=rounds, count=count)

    @property  # type: ignore[misc]
    def vectors(self) -> Array:
        return self.for_each_round(lambda arms: arms.dense()).reshape(self.shape).mT

    @property
    def shape(self) -> tuple[int, int, int]:
        k, d1, d2 = self.rounds.shape
        return self.count * k, d1, d2

    @property
    def dtype(self) -> np.dtype:
        return self.rounds.dtype

    def for_each_round(self, function: Callable[[ArmSet], T]) -> T:
        return jax.vmap(function, axis_size=self.count)(self.rounds)

    def values(self, theta: Array) -> Array:
        return self.for_each_round(lambda arms: arms.values(theta)).ravel()

    def combine(self, coefficients: Array) -> Array:
        by_round = jnp.reshape(coefficients, (self.count, -1))

        def add(total: Array, this: tuple[ArmSet, Array]) -> tuple[Array, None]:
            return total + this[0].combine(this[1]), None

        return jax.lax.scan(add, self._zero_matrix(), (self.rounds, by_round))[0]

    @property
    def _are_pairs(self) -> bool:
        return self.rounds._are_pairs

    def _real(self) -> DenseArms:
        return DenseArms(self.vectors)

    def _squared(self) -> ArmSet:
        return jax.tree.map(jnp.square, self)

    def _mapped(self, linear: Callable[[ArmSet], DenseArms]) -> DenseArms:
        return ChangingArms(self.for_each_round(linear), self.count)


def as_round(offered: Arms) -> ArmSet:
    """Check the arms that one round offers."""
    arms = as_arms(offered)
    if arms._has_subspace:
        raise ValueError(
            "Arms that change from round to round cannot be marked as a subspace or as Hermitian. Offer "
            "fixed arms with a mask (available=), or leave the mark off and use oful or a Thompson policy."
        )
    return arms
