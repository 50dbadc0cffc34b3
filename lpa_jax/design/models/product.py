"""B over the product designs on bilinear arms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax.design.models.dense import Dense
from lpa_jax.design.models.point import Blocks, Information, Point, Slopes


class Product(NamedTuple):
    """B under a product design: `M = (tr(Qz⁻¹)·Qx⁻¹, tr(Qx⁻¹)·Qz⁻¹)`, convex in both factors."""

    sides: tuple[Dense, ...]
    """The E models of the row and the column features, whose blocks are Qx⁻¹ and Qz⁻¹."""
    criterion: str = "B"

    @property
    def simplices(self) -> tuple[Information, ...]:
        return tuple(side.white for side in self.sides)

    def with_simplices(self, simplices: tuple[Information, ...]) -> "Product":
        return Product(
            tuple(side._replace(white=new) for side, new in zip(self.sides, simplices, strict=True))
        )

    def at(self, weights: Blocks) -> Point:
        x, z = (side.at((w,)) for side, w in zip(self.sides, weights, strict=True))
        pair = _Pair(x, z)

        def gains(dual: Blocks) -> Blocks:
            return pair.gains(dual), pair.flipped.gains(dual[::-1])

        return Point(
            (pair.scale * x.blocks[0], pair.flipped.scale * z.blocks[0]),
            gains,
            pair.hessian,
            lambda: Slopes(gains, pair.effect, pair.coupling),
            x.rounding + z.rounding,
            lambda: x.leverage() + z.leverage(),
        )

    def overall_bound(self, weights: Blocks, dual: Blocks) -> Array:
        """The lower bound on B over all designs, product or not, from the gain of every pair."""
        x, z = (side.at((w,)) for side, w in zip(self.sides, weights, strict=True))
        gains = _Pair(x, z).crossed(dual)
        value = weights[0] @ gains @ weights[1]
        return value * (value / gains.max())


class _Pair(NamedTuple):
    """A product model at one design. `own` is one factor, and `flipped` swaps the two."""

    own: Point
    other: Point

    @property
    def flipped(self) -> "_Pair":
        return _Pair(self.other, self.own)

    @property
    def scale(self) -> Array:
        return jnp.trace(self.other.blocks[0])

    @property
    def trace_gains(self) -> Array:
        return self.own.gains((self._eye,))[0]

    @property
    def _slopes(self) -> Slopes:
        assert self.own.slopes is not None
        return self.own.slopes()

    @property
    def _eye(self) -> Array:
        return jnp.eye(len(self.own.blocks[0]), dtype=self.scale.dtype)

    def gains(self, dual: Blocks) -> Array:
        return self.own.gains(self._side_dual(dual))[0]

    def effect(self, change: Blocks) -> Blocks:
        (x,), (z,) = self._slopes.effect(change[:1]), self.flipped._slopes.effect(change[1:])
        return (
            self.scale * x + jnp.trace(z) * self.own.blocks[0],
            self.flipped.scale * z + jnp.trace(x) * self.other.blocks[0],
        )

    def crossed(self, dual: Blocks) -> Array:
        """The mixed second derivative of f, which is also the gain of each pair."""
        rows, columns = self.own.gains(dual[:1])[0], self.other.gains(dual[1:])[0]
        return jnp.outer(rows, self.flipped.trace_gains) + jnp.outer(self.trace_gains, columns)

    def hessian(self, dual: Blocks) -> Array:
        rows, columns = (
            self.own.hessian(self._side_dual(dual)),
            self.other.hessian(self.flipped._side_dual(dual[::-1])),
        )
        return jnp.block([[rows, self.crossed(dual)], [self.crossed(dual).T, columns]])

    def coupling(self, left: Blocks, right: Blocks) -> Array:
        rows, to_columns = self._own_coupling(left, right)
        columns, to_rows = self.flipped._own_coupling(left[::-1], right[::-1])
        mixed = self.crossed((to_columns, to_rows))
        return jnp.block([[rows, mixed], [mixed.T, columns]])

    def _own_coupling(self, left: Blocks, right: Blocks) -> tuple[Array, Array]:
        """The coupling within this factor, and the dual matrix that gives its coupling with the other."""
        own, other = self.own.blocks[0], self.other.blocks[0]
        within = self._slopes.coupling((self.scale * left[0],), (self.scale * right[0],))
        within += jnp.trace(left[1] @ other @ right[1] @ other) * jnp.outer(
            self.trace_gains, self.trace_gains
        )
        link = self.scale * left[0] @ own @ right[0]
        return within, (link + link.T) / 2

    def _side_dual(self, dual: Blocks) -> Blocks:
        return (self.scale * dual[0] + jnp.sum(dual[1] * self.other.blocks[0]) * self._eye,)
