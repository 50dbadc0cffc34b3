"""What a G or an XY design is to predict: targets, or the differences between them.

The criterion is the largest `yᵀ Q⁻¹ y`, the top of a diagonal block. An optimum rests on few of the y, so the
solver sees a fixed number of them at a time, and the pairs are never stored.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import BLOCK_ELEMENTS
from lpa_jax.linalg.scaling import accurate_product

_FEWEST, _MOST = 128, 4096
"""The limits on the number of directions that the solver sees."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Targets:
    vectors: Array
    """Shape (T, p)."""
    chosen: Array
    """The directions that the solver sees, each as a target and the one to subtract. Shape (N, 2)."""
    pairs: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(vectors: Array, pairs: bool, arms: int) -> "Targets":
        """With room for twice the directions on which an optimum over so many arms can rest."""
        (t, p), room = vectors.shape, max(_FEWEST, min(2 * arms, _MOST))
        room = min(room, max(_FEWEST, p * (p + 1)))
        if not pairs:
            return Targets(vectors, jnp.tile(jnp.arange(min(t, room), dtype=jnp.int32)[:, None], 2), pairs)
        first = jnp.triu_indices(min(t, math.isqrt(2 * room) + 2), 1)
        return Targets(vectors, jnp.stack(first, axis=1)[:room].astype(jnp.int32), pairs)

    @property
    def sees_all(self) -> bool:
        return len(self.chosen) == (math.comb(len(self.vectors), 2) if self.pairs else len(self.vectors))

    def directions(self) -> Array:
        """The chosen y, shape (N, p)."""
        first, second = self.vectors[self.chosen[:, 0]], self.vectors[self.chosen[:, 1]]
        return first - second if self.pairs else first

    def choosing(self, chosen: Array) -> "Targets":
        return dataclasses.replace(self, chosen=chosen)

    def hardest(self, root: Array) -> tuple[Array, Array]:
        """Under `Q⁻¹ = root rootᵀ`, the largest variance, and N directions with large ones, in order."""
        t, n = len(self.vectors), len(self.chosen)
        # The differences do not change if the targets are centred, and their squares then do not cancel.
        white = accurate_product(self.vectors - self.pairs * self.vectors.mean(axis=0), root)
        squares, number = jnp.sum(white**2, axis=1), jnp.arange(t, dtype=jnp.int32)
        if not self.pairs:
            return squares.max(), jnp.tile(_top(squares, n)[:, None], 2)

        def partners(i: Array) -> tuple[Array, Array]:
            variances = jnp.where(number > i, squares[i] + squares - 2 * white @ white[i], -jnp.inf)
            best = _top(variances, min(t - 1, 2 * n // t + 2))
            return variances[best].at[0].set(variances.max()), best

        variances, others = lax.map(partners, number, batch_size=max(1, BLOCK_ELEMENTS // (4 * t)))
        row, column = jnp.divmod(_top(variances.ravel(), n), others.shape[1])
        return variances.max(), jnp.stack([row, others[row, column]], axis=1)

    def renewed(self, dual: Array, hardest: Array) -> "Targets":
        """With the hardest directions that it lacks, in place of the third that has the least dual weight."""
        n = len(self.chosen)
        known = jnp.all(hardest[:, None] == self.chosen, axis=2).any(axis=1)
        new, idle = jnp.argsort(known, stable=True)[: n // 3], _top(-dual, n // 3)
        offered = jnp.where(known[new, None], self.chosen[idle], hardest[new])
        return self.choosing(self.chosen.at[idle].set(offered))


def _top(scores: Array, count: int) -> Array:
    return lax.top_k(lax.stop_gradient(scores).astype(jnp.float32), count)[1]
