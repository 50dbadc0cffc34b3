"""Walker's alias method: each draw from a design costs one random word and one lookup.

The table has a power of two of equally likely slots. A slot holds part of its own arm's probability, and
gives the rest to one other arm, its alias. Probabilities are whole multiples of 2⁻³¹, so the table is exact,
and a weight of zero is never drawn.
"""

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._fusion import materialised
from lpa_jax._indexing import look_up
from lpa_jax.arms.weights import ProductWeights, Weights, flat

_MOST_ARMS = 2**16
"""With more, a multiple of 2⁻³¹ would be too coarse for a typical weight."""
_TOTAL = 2**31
_COMPARED = 512
_ONE_TABLE = 4096
"""Up to this many arms, a product design is drawn from as a flat one."""


def alias_tables(weights: Weights) -> list[Array]:
    """One table, or one for each factor of a large product design, or none if there are too many arms."""
    factors = [flat(weights)]
    if isinstance(weights, ProductWeights) and len(factors[0]) > _ONE_TABLE:
        factors = [weights.rows, weights.columns]
    return [alias_table(factor) for factor in factors] if max(map(len, factors)) <= _MOST_ARMS else []


def alias_table(weights: Array) -> Array:
    """A word for each slot: its alias in the low bits, and above them how much of the slot is its own.

    Lay the light arms' shortfalls end to end, and beside them the heavy arms' surpluses. A light arm's
    alias is the heavy arm at the start of its shortfall. A heavy arm that so gives more than its surplus is
    short in turn, and the next heavy arm makes that up. Two prefix sums replace the usual loop over the arms.
    """
    bits = max(1, (len(weights) - 1).bit_length())
    size = jnp.uint32(_TOTAL >> bits)
    mass = jnp.pad(_whole_masses(lax.stop_gradient(weights)), (0, 2**bits - len(weights)))
    heavy = mass > size
    shortfall, surplus = jnp.where(heavy, 0, size - mass), jnp.where(heavy, mass - size, 0)
    needed, offered = jnp.cumsum(jnp.stack([shortfall, surplus]), axis=1, dtype=jnp.uint32)
    method = "compare_all" if len(mass) <= _COMPARED else "scan"
    alias = jnp.searchsorted(offered, jnp.where(heavy, offered, needed - shortfall), "right", method=method)
    given = look_up(needed, jnp.searchsorted(needed, offered, "left", method=method))
    own = jnp.where(heavy, size - (given - offered), mass)
    return materialised(own << bits | jnp.minimum(alias, len(weights) - 1).astype(jnp.uint32))


def _whole_masses(weights: Array) -> Array:
    """Whole numbers in proportion to the weights, with the sum 2³¹."""
    # Rounding down from a little less leaves a small remainder, which is shared out in proportion too.
    mass = (weights / weights.sum() * (_TOTAL * (1 - 2**-12))).astype(jnp.uint32)
    before = jnp.cumsum(jnp.pad(mass, (1, 0)), dtype=jnp.uint32)
    remainder = (jnp.uint32(_TOTAL) - before[-1]).astype(weights.dtype)
    shares = jnp.round(before.astype(weights.dtype) * (remainder / before[-1].astype(weights.dtype)))
    return mass + jnp.diff(materialised(shares.astype(jnp.uint32)))


def drawn_by(table: Array, words: Array) -> Array:
    """The arm that each random word draws. Its low bits choose the slot, and the others the place in it."""
    bits, mask = (len(table) - 1).bit_length(), jnp.uint32(len(table) - 1)
    slot = words & mask
    entry = materialised(look_up(table, slot.astype(jnp.int32)))
    return jnp.where(words >> (bits + 1) < entry >> bits, slot, entry & mask).astype(jnp.int32)
