"""A user's own criterion, differentiated by JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.design.models.point import Blocks, Information, Point


class Own(NamedTuple):
    """A user's smooth convex function of Q."""

    function: Callable[[Array], Array]
    information: Information
    criterion: str = "own"

    @property
    def simplices(self) -> tuple[Information, ...]:
        return (self.information,)

    def with_simplices(self, simplices: tuple[Information, ...]) -> "Own":
        return self._replace(information=simplices[0])

    def at(self, weights: Blocks) -> Point:
        arms, _, efficiencies = self.information
        q = self.information.gram(weights[0])
        (value, slope), linearised = jax.linearize(jax.value_and_grad(self._symmetric), q)

        def hessian(dual: Blocks) -> Array:
            vectors = self.information.vectors()
            return lax.map(
                lambda a: efficiencies * arms.quadratic(linearised(jnp.outer(a, a))[1]),
                vectors,
                batch_size=64,
            )

        # Estimate how much the gains change if every entry of Q is off in its last digit.
        perturbation = jnp.abs(q) * jnp.cos(jnp.arange(q.size, dtype=q.dtype) ** 2).reshape(q.shape)
        sensitivity = jnp.abs(arms.quadratic(linearised(perturbation)[1])).max() + jnp.sum(jnp.abs(slope * q))
        return Point(
            (value[None],),
            lambda dual: (-efficiencies * arms.quadratic(slope),),
            hessian,
            None,
            4 * jnp.finfo(q.dtype).eps * (jnp.abs(value) + sensitivity),
            lambda: (jnp.full_like(efficiencies, len(q)),),
        )

    def _symmetric(self, q: Array) -> Array:
        return self.function((q + q.T) / 2)
