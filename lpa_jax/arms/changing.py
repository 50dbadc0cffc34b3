"""Arms that are new in every round."""

import math
from collections.abc import Callable
from typing import ClassVar, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.arms.sets import Arms, ArmSet, BilinearArms, DenseArms, as_arms
from lpa_jax.arms.weights import ProductWeights

T = TypeVar("T")

_LEAST_ROUNDS, _FOR_EACH_UNKNOWN = 8, 16
"""A sample has at least this many rounds, and this many vectors for each coordinate."""


def rounds_to_sample(unknowns: int, offered: int) -> int:
    """How many rounds show the second moment of that many coordinates, with this many vectors in a round."""
    return max(_LEAST_ROUNDS, math.ceil(_FOR_EACH_UNKNOWN * unknowns / offered))


def pairs_of_some_rounds(x: Array, z: Array) -> BilinearArms:
    """All pairs from enough rounds to show each side's second moment. The first axes count the rounds."""

    def pooled(by_round: Array) -> Array:
        _, offered, d = by_round.shape
        return by_round[: rounds_to_sample(d, offered)].reshape(-1, d)

    return BilinearArms(pooled(x), pooled(z))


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

    @property
    def features_by_round(self) -> tuple[Array, Array]:
        """The `features` of pairs, each with a leading axis for the round."""
        features = self.for_each_round(lambda arms: arms.features)
        assert features is not None
        return features

    def as_product(self, weights: Array) -> tuple[BilinearArms, ProductWeights]:
        """Weighted pairs, as if a row's feature and a column's were drawn in different rounds."""
        x, z = (side.reshape(-1, side.shape[-1]) for side in self.features_by_round)
        table = weights.reshape(self.count, *self.rounds._grid)
        return BilinearArms(x, z), ProductWeights(table.sum(axis=2).ravel(), table.sum(axis=1).ravel())

    def take(self, index: Array) -> Array:
        def one(number: Array) -> Array:
            round_number, arm = jnp.divmod(number, len(self.rounds))
            return jax.tree.map(lambda leaf: leaf[round_number], self.rounds).take(arm)

        return jax.vmap(one)(jnp.ravel(index)).reshape(*jnp.shape(index), *self.shape[1:])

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
        """The images of the first rounds. They have fewer coordinates, so a smaller sample will do."""
        images = self.for_each_round(linear)
        count = min(self.count, rounds_to_sample(images.dimension, len(images)))
        return ChangingArms(jax.tree.map(lambda leaf: leaf[:count], images), count)


def are_large_changing_pairs(arms: ArmSet) -> TypeGuard[ChangingArms]:
    """Whether each round offers bilinear arms whose Q is too large to form."""
    return isinstance(arms, ChangingArms) and arms.rounds._prefers_product


def as_round(offered: Arms) -> ArmSet:
    """Check the arms that one round offers."""
    arms = as_arms(offered)
    if arms._has_subspace:
        raise ValueError(
            "Arms that change from round to round cannot be marked as a subspace or as Hermitian. Offer "
            "fixed arms with a mask (available=), or leave the mark off and use oful or a Thompson policy."
        )
    return arms
