"""B, E, A and D on the entries of a table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax.design.models.point import Blocks, Information, Point, explicit_slopes


class Diagonal(NamedTuple):
    """B, E, A or D on entry arms, where Q is diagonal. Its `base` is a vector."""

    criterion: str
    cells: Information

    @property
    def simplices(self) -> tuple[Information, ...]:
        return (self.cells,)

    def with_simplices(self, simplices: tuple[Information, ...]) -> "Diagonal":
        return self._replace(cells=simplices[0])

    def at(self, weights: Blocks) -> Point:
        blocks = self._blocks(weights)
        return Point(
            blocks,
            lambda dual: self._gains(weights, dual),
            lambda dual: -jax.jacfwd(self._gains)(weights, dual)[0][0],
            lambda: explicit_slopes(
                -jnp.concatenate([j for (j,) in jax.jacrev(self._blocks)(weights)]).T, blocks
            ),
            32 * jnp.finfo(weights[0].dtype).eps * jnp.ones((), weights[0].dtype),
            lambda: (self.cells.efficiencies * self._inverse(weights),),
        )

    def _inverse(self, weights: Blocks) -> Array:
        return 1 / (self.cells.base + weights[0] * self.cells.efficiencies)

    def _blocks(self, weights: Blocks) -> Blocks:
        inverse = self._inverse(weights)
        if self.criterion == "B":
            table = self.cells.arms.combine(inverse)
            return table.sum(axis=1), table.sum(axis=0)
        if self.criterion == "E":
            return (inverse,)
        return ((inverse.sum() if self.criterion == "A" else jnp.exp(jnp.log(inverse).mean()))[None],)

    def _gains(self, weights: Blocks, dual: Blocks) -> Blocks:
        return (-jax.vjp(self._blocks, weights)[1](dual)[0][0],)
