"""Walker's alias method: each draw from a design costs one random word and one lookup.

The table has a power of two of equally likely slots. A slot holds part of its own arm's probability, and
gives the rest to one other arm, its alias. Probabilities are whole multiples of 2⁻³¹, so the table is exact,
and a weight of zero is never drawn.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._indexing import look_up
from lpa_jax.arms.weights import ProductWeights, Weights, flat

_MAX_ARMS = 2**16
"""The most arms in one table. With more, multiples of 2⁻³¹ would be too coarse for a typical weight."""
_TOTAL_MASS = 2**31
_MAX_COMPARED_SLOTS = 512
_MAX_FLAT_ARMS = 4096
"""A product design with up to this many arms gets one table, and not one for each factor."""


def alias_tables(weights: Weights) -> list[Array]:
    """One table, or one for each factor of a large product design, or none if there are too many arms."""
    factors = [flat(weights)]
    if isinstance(weights, ProductWeights) and len(factors[0]) > _MAX_FLAT_ARMS:
        factors = [weights.rows, weights.columns]
    return [alias_table(factor) for factor in factors] if max(map(len, factors)) <= _MAX_ARMS else []


def alias_table(weights: Array) -> Array:
    """Pack each slot into one word: its alias in the low bits, and its own arm's mass in the high bits.

    An arm is light if its mass does not fill its slot, and heavy otherwise. The light arms' shortfalls and
    the heavy arms' surpluses each get a prefix sum. A light arm's alias is the heavy arm whose surplus covers
    the start of its shortfall. That can leave the heavy arm short of its own slot, so the next heavy arm is
    its alias. The two prefix sums replace the usual sequential loop over the arms.
    """
    bits = max(1, (len(weights) - 1).bit_length())
    size = jnp.uint32(_TOTAL_MASS >> bits)
    mass = jnp.pad(_whole_masses(lax.stop_gradient(weights)), (0, 2**bits - len(weights)))
    heavy = mass > size
    shortfall, surplus = jnp.where(heavy, 0, size - mass), jnp.where(heavy, mass - size, 0)
    needed, offered = jnp.cumsum(jnp.stack([shortfall, surplus]), axis=1, dtype=jnp.uint32)
    alias = _search(offered, jnp.where(heavy, offered, needed - shortfall), "right")
    given = look_up(needed, _search(needed, offered, "left"))
    own = jnp.where(heavy, size - (given - offered), mass)
    return own << bits | jnp.minimum(alias, len(weights) - 1).astype(jnp.uint32)


def _search(ordered: Array, values: Array, side: str) -> Array:
    """`searchsorted`. On a short array an accelerator compares all pairs, which takes one launch."""

    def by(method: str) -> Callable[[], Array]:
        return lambda: jnp.searchsorted(ordered, values, side, method=method)

    is_short = len(ordered) <= _MAX_COMPARED_SLOTS
    return lax.platform_dependent(cpu=by("scan"), default=by("compare_all" if is_short else "scan"))


def _whole_masses(weights: Array) -> Array:
    """Whole numbers in proportion to the weights, with the sum 2³¹."""
    # Rounding down from a little less leaves a small remainder, which is shared out in proportion too.
    mass = (weights / weights.sum() * (_TOTAL_MASS * (1 - 2**-12))).astype(jnp.uint32)
    before = jnp.cumsum(jnp.pad(mass, (1, 0)), dtype=jnp.uint32)
    remainder = (jnp.uint32(_TOTAL_MASS) - before[-1]).astype(weights.dtype)
    shares = jnp.round(before.astype(weights.dtype) * (remainder / before[-1].astype(weights.dtype)))
    return mass + jnp.diff(shares.astype(jnp.uint32))


def draw_from_table(table: Array, words: Array) -> Array:
    """The arm that each random word draws. Its low bits choose the slot, and the others the place in it."""
    bits, mask = (len(table) - 1).bit_length(), jnp.uint32(len(table) - 1)
    slot = words & mask
    entry = look_up(table, slot.astype(jnp.int32))
    return jnp.where(words >> (bits + 1) < entry >> bits, slot, entry & mask).astype(jnp.int32)
