"""What a G or an XY design is to predict: targets, or the differences between them.

The criterion is the largest `yᵀ Q⁻¹ y`, the top of a diagonal block. An optimum rests on few of the y, so the
solver sees a fixed number of them at a time, and the pairs are never stored.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import BLOCK_ELEMENTS
from lpa_jax._nodes import Node
from lpa_jax.linalg.scaling import accurate_product

_MIN_DIRECTIONS, _MAX_DIRECTIONS = 128, 2048
"""The limits on the number of directions that the solver sees."""
_ALL_AT_ONCE = 256
"""With at most this many directions, the solver gets them all, and needs only one round."""
_EMPTY = -1
_PARALLEL_COSINE = 0.99
"""Of two directions whose cosine exceeds this, only the one with the larger variance joins in a round."""


class Targets(Node):
    vectors: Array
    """Shape (T, p)."""
    chosen: Array
    """The directions that the solver sees, each as a target and the one to subtract. Shape (N, 2)."""
    pairs: bool

    @staticmethod
    def of(vectors: Array, pairs: bool, arms: int) -> "Targets":
        """Targets with room for twice the directions that can be active at an optimum over this many arms."""
        (t, p), capacity = vectors.shape, max(_MIN_DIRECTIONS, min(2 * arms, _MAX_DIRECTIONS))
        capacity = min(capacity, max(_MIN_DIRECTIONS, p * (p + 1)))
        if (math.comb(t, 2) if pairs else t) <= _ALL_AT_ONCE:
            capacity = _ALL_AT_ONCE
        if not pairs:
            return Targets(
                vectors, jnp.tile(jnp.arange(min(t, capacity), dtype=jnp.int32)[:, None], 2), pairs
            )
        first = jnp.triu_indices(min(t, math.isqrt(2 * capacity) + 2), 1)
        return Targets(vectors, jnp.stack(first, axis=1)[:capacity].astype(jnp.int32), pairs)

    @property
    def sees_all(self) -> bool:
        return len(self.chosen) == (math.comb(len(self.vectors), 2) if self.pairs else len(self.vectors))

    def directions(self) -> Array:
        """The chosen y, shape (N, p). That of an empty place is zero."""
        return self._of(self.vectors, self.chosen)

    def choosing(self, chosen: Array) -> "Targets":
        return self.replace(chosen=chosen)

    def emptied(self) -> "Targets":
        return self.choosing(jnp.full_like(self.chosen, _EMPTY))

    def largest_variance(self, root: Array) -> Array:
        """The largest variance over all directions, for `Q⁻¹ = root rootᵀ`."""
        return self._candidates(self._whitened(root))[0].max()

    def renewed(self, root: Array, dual: Array, turn: Array | int) -> tuple["Targets", Array]:
        """Swap in directions whose variance exceeds that of the chosen ones.

        Also returns the largest variance of all.

        New directions fill the empty places, and up to a third of the others. An old one stays with a
        probability that grows with its dual weight. So if many similar directions share a weight, some of
        them stay.
        """
        white, n = self._whitened(root), len(self.chosen)
        (variances, candidates), held = self._candidates(white), self._of(white, self.chosen)
        level = jnp.sum(held**2, axis=1).max()
        # Random factors keep near copies from filling the top of the ranking. The largest variance always
        # comes first.
        for_places, for_candidates = jnp.split(
            jax.random.uniform(jax.random.key(turn), (n + len(variances),), white.dtype), [n]
        )
        priority = (variances - level) * jnp.where(variances > level, 0.5 + for_candidates, 1)
        pool = candidates[_top(priority.at[variances.argmax()].set(jnp.inf), min(len(priority), 2 * n))]

        passed_over = _is_dominated(self._of(white, pool), held)
        offered = jnp.where(passed_over[:, None], _EMPTY, pool)[jnp.argsort(passed_over, stable=True)][:n]
        empty = self.chosen[:, 0] == _EMPTY
        places = _top(jnp.where(empty, jnp.inf, -dual / (for_places + 1e-3)), len(offered))
        taken = (offered[:, 0] != _EMPTY) & (empty[places] | (jnp.arange(len(offered)) < n // 3))
        chosen = self.chosen.at[places].set(jnp.where(taken[:, None], offered, self.chosen[places]))
        return self.choosing(chosen), variances.max()

    def _of(self, vectors: Array, numbers: Array) -> Array:
        first, second = vectors[numbers[:, 0]], vectors[numbers[:, 1]]
        return jnp.where(numbers[:, :1] == _EMPTY, 0, first - second if self.pairs else first)

    def _whitened(self, root: Array) -> Array:
        """Whiten the targets.

        Pairs are centred first, which keeps their differences and avoids cancellation.
        """
        return accurate_product(self.vectors - self.pairs * self.vectors.mean(axis=0), root)

    def _candidates(self, white: Array) -> tuple[Array, Array]:
        """Candidate directions and their variances: every target, or each with its few farthest partners."""
        t, squares = len(white), jnp.sum(white**2, axis=1)
        number = jnp.arange(t, dtype=jnp.int32)
        if not self.pairs:
            return squares, jnp.stack([number, number], axis=1)

        def partners(i: Array) -> tuple[Array, Array]:
            variances = jnp.where(number > i, squares[i] + squares - 2 * white @ white[i], 0)
            best = _top(variances, min(t, 4 * len(self.chosen) // t + 2))
            return variances[best].at[0].set(variances.max()), jnp.where(best > i, best, i)

        variances, others = lax.map(partners, number, batch_size=max(1, BLOCK_ELEMENTS // (4 * t)))
        return variances.ravel(), jnp.stack([number.repeat(others.shape[1]), others.ravel()], axis=1)


def _is_dominated(pool: Array, held: Array) -> Array:
    """Whether each direction in the pool is zero, or nearly parallel to another that is at least as long."""
    others = jnp.concatenate([held, pool])
    lengths, place = jnp.linalg.norm(others, axis=1), jnp.arange(len(others))
    own, own_place = lengths[len(held) :, None], place[len(held) :, None]
    parallel = jnp.abs(pool @ others.T) >= _PARALLEL_COSINE * own * lengths
    tied = (lengths >= own * (1 - 4 * jnp.finfo(pool.dtype).eps)) & (place < own_place)
    return jnp.any(parallel & (tied | (lengths > own * (1 + 4 * jnp.finfo(pool.dtype).eps))), axis=1)


def _top(scores: Array, count: int) -> Array:
    return lax.top_k(lax.stop_gradient(scores).astype(jnp.float32), count)[1]
