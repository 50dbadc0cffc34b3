"""The design problems as pytrees: where each starts, and its model near any design."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._nodes import Node, static
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.design.models.dense import dense_model
from lpa_jax.design.models.diagonal import Diagonal
from lpa_jax.design.models.own import Own
from lpa_jax.design.models.point import Blocks, Information, Model
from lpa_jax.design.models.product import Product
from lpa_jax.design.targets import Targets
from lpa_jax.design.tracing import TracedCriterion
from lpa_jax.linalg.spectral import top_eigenvalue


class FullProblem(Node):
    """All designs on the arms. Shares π of a budget give the information weights `taken + π·efficiencies`.

    "G" is solved as the D problem. By the Kiefer-Wolfowitz theorem, the gap of a single iterate is then
    `max aᵀ Q⁻¹ a / p − 1`, which is its gap in G too. That holds only without `taken` and `efficiencies`.
    """

    criterion: str
    arms: ArmSet
    taken: Array | None = None
    efficiencies: Array | None = None
    targets: Targets | None = None
    """The directions to predict, if the criterion is "targets"."""

    @property
    def arm_sets(self) -> tuple[ArmSet, ...]:
        return (self.arms._in_own_basis()[0],)

    @property
    def block_shapes(self) -> list[tuple[int, ...]]:
        if self.targets is not None:
            return [(len(self.targets.chosen),)]
        order = 1 if self.arms._is_table else 2
        sides = [d * (1 + self.arms._is_complex) for d in self.arms.shape[1:]]
        sizes = {"B": sides, "E": [self.arm_sets[0].dimension]}
        return [(size,) * order for size in sizes[self.criterion]] if self.criterion in sizes else [(1,)]

    def start(self) -> Blocks:
        """The starting weights.

        They are optimal if the arms are orthogonal, and favour short arms under B, E and A.
        """
        lengths = self.arms._lengths()
        lengths = lengths if self.efficiencies is None else lengths * jnp.sqrt(self.efficiencies)
        return (_favour_short(lengths if self.criterion in ("B", "E", "A") else jnp.sign(lengths)),)

    def model(self, near: Blocks) -> Model:
        efficiencies = jnp.ones_like(near[0]) if self.efficiencies is None else self.efficiencies
        taken = jnp.zeros_like(efficiencies) if self.taken is None else self.taken
        criterion = "D" if self.criterion == "G" else self.criterion
        if self.arms._is_table:
            return Diagonal(criterion, Information(self.arms, taken, efficiencies))
        directions = None if self.targets is None else self.targets.directions()
        return dense_model(
            self.arms, criterion, taken + near[0] * efficiencies, self.taken, efficiencies, directions
        )

    def value(self, shares: Array) -> Array:
        """The minimised criterion at these shares, over all targets."""
        if self.targets is not None:
            return self.targets.largest_variance(self.root(shares))
        point = self.model((shares,)).at((shares,))
        return point.leverage()[0].max() if self.criterion == "G" else top_eigenvalue(point.blocks)

    def root(self, shares: Array) -> Array:
        """A square root of Q⁻¹ at these shares."""
        weights = shares if self.efficiencies is None else shares * self.efficiencies
        return inverse_root(self.arms, weights if self.taken is None else weights + self.taken, resolution=1)


class ProductProblem(Node):
    """B over the product designs on bilinear arms."""

    arms: ArmSet

    @property
    def arm_sets(self) -> tuple[ArmSet, ...]:
        return self.arms._sides()

    @property
    def block_shapes(self) -> list[tuple[int, ...]]:
        return [(size, size) for size in self.arms.shape[1:]]

    def start(self) -> Blocks:
        return tuple(_favour_short(side._lengths()) for side in self.arm_sets)

    def model(self, near: Blocks) -> Product:
        pairs = zip(self.arm_sets, near, strict=True)
        return Product(tuple(dense_model(side, "E", w, None, jnp.ones_like(w)) for side, w in pairs))


class OwnProblem(Node):
    """A user's function of Q, traced. The arrays that it closes over are leaves, and so have derivatives."""

    criterion: TracedCriterion = static()
    constants: list[Any]
    arms: ArmSet

    @property
    def arm_sets(self) -> tuple[ArmSet, ...]:
        return (self.arms,)

    @property
    def block_shapes(self) -> list[tuple[int, ...]]:
        return [(1,)]

    def start(self) -> Blocks:
        return (jnp.full(len(self.arms), 1 / len(self.arms), self.arms.dtype),)

    def model(self, near: Blocks) -> Model:
        def function(q: Array) -> Array:
            return jax.core.eval_jaxpr(self.criterion.jaxpr, self.constants, q)[0].astype(q.dtype)

        return Own(function, Information(self.arms, jnp.zeros((), self.arms.dtype), jnp.ones_like(near[0])))


Problem: TypeAlias = FullProblem | ProductProblem | OwnProblem


def _favour_short(lengths: Array) -> Array:
    relative = lengths / lengths.max()
    weights = jnp.where(lengths > 0, 1 / jnp.maximum(relative, 1e-4), 0)
    return weights / weights.sum()
