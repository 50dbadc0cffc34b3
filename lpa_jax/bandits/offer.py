"""What is on offer in a round, and how to choose from it."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.weights import Weights, draw, flat, rescaled


class Offer(Node):
    """What a policy may choose from in one round.

    Attributes:
        arms: The round's K arms. An environment with fixed arms leaves them out; a policy always gets them.
        available: A (K,) mask of the arms that may be pulled, or `None` for all. In a live run with random
            ties it holds whole numbers, and of two tied arms the one with the higher number wins.

    Examples:
        >>> offer = lpa.Offer(lpa.arms.entries(1, 3), available=np.array([True, True, False]))
        >>> int(offer.best(np.array([1.0, 2.0, 3.0]))), int(offer.draw(key, np.array([1.0, 0.0, 9.0])))
        (1, 0)
    """

    arms: ArmSet = None  # type: ignore[assignment]
    available: Array | None = None

    def best(self, scores: Array) -> Array:
        """The available arm with the highest score, for scores of shape (..., K).

        Scores within eight rounding errors count as tied, and the lowest index wins. A NaN gives K, which no
        run accepts.
        """
        return first_best(jnp.asarray(scores), self.available)

    def draw(self, key: Array, weights: Weights | None = None, shape: tuple[int, ...] = ()) -> Array:
        """Independent draws of an available arm, in proportion to `weights` or else uniformly.

        If no available arm has any weight, they are uniform too.
        """
        if weights is None and self.available is None:
            return jax.random.randint(key, shape, 0, len(self.arms), jnp.int32)
        if self.available is not None:
            evenly = self.available.astype(self.arms.dtype)
            offered = evenly if weights is None else jnp.where(self.available, flat(rescaled(weights)), 0)
            weights = jnp.where(jnp.all(offered == 0), evenly, offered)
        assert weights is not None
        return draw(key, weights, math.prod(shape)).reshape(shape)


def first_best(scores: Array, available: Array | None = None) -> Array:
    """The core of `Offer.best`.

    Allowing for rounding makes the choice among tied arms the same however the scores were batched.
    """
    if available is not None:
        scores = jnp.where(available, scores, -jnp.inf)
    best = lax.platform_dependent(scores, cpu=_best_by_maxima, default=_best_by_argmax)
    k, lowest = scores.shape[-1], _lowest_tied(scores)
    if available is not None and available.dtype != bool:
        # A mask of whole numbers ranks the tied arms.
        tied = (scores >= lowest) | (jnp.arange(k) == best[..., None])
        best = jnp.argmax(jnp.where(tied, available, -1), axis=-1).astype(jnp.int32)
    return jnp.where(jnp.isnan(lowest[..., 0]), k, best)


def _best_by_argmax(scores: Array) -> Array:
    """Cap the scores at the lowest tied one, so that `argmax` gives the first of the tied arms.

    XLA may compute the scores again for each use, and round them differently. If that leaves every score
    below the cap, this gives the highest.
    """
    return jnp.argmax(jnp.minimum(scores, _lowest_tied(scores)), axis=-1).astype(jnp.int32)


def _best_by_maxima(scores: Array) -> Array:
    """The same choice by a plain maximum, which a CPU finds several times as fast as an `argmax`.

    Each arm's shortfall from the cap is a negative number, whose last bits are replaced by the arm's index.
    The tied arms all have the least shortfall that the dtype holds, so the lowest index makes their maximum.
    """
    limits, index_bits = jnp.finfo(scores.dtype), (scores.shape[-1] - 1).bit_length()
    if index_bits > limits.nmant or limits.bits < 32:
        return _best_by_argmax(scores)
    word, cap = jnp.dtype(f"int{limits.bits}"), jnp.maximum(_lowest_tied(scores), limits.min)
    shortfall = jnp.clip(scores - cap, limits.min, -limits.tiny)
    leading = lax.bitcast_convert_type(shortfall, word) & -(2**index_bits)
    marked = lax.bitcast_convert_type(leading | jnp.arange(scores.shape[-1], dtype=word), scores.dtype)
    return (lax.bitcast_convert_type(marked.max(axis=-1), word) & (2**index_bits - 1)).astype(jnp.int32)


def _lowest_tied(scores: Array) -> Array:
    """The lowest score that ties with the highest one."""
    top = scores.max(axis=-1, keepdims=True)
    return top - 8 * jnp.finfo(scores.dtype).eps * jnp.abs(top)
