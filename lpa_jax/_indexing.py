"""Reading from a table and adding into one, for a long list of row numbers.

A TPU gathers and scatters one row at a time, and pads each short row to 128 numbers. For a small table it
compares every index with every row number instead, which fuses into one loop with no scratch space.

For repeatable sums, a GPU sorts a scatter's indices. XLA can then take an index that is out of range for the
first row of the next seed, and lose that row's update. So a scatter here has no such index, or is not sorted.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_MAX_COMPARED_ROWS = 1024
"""The rows in the largest table that a TPU searches by comparison."""


@jax.jit
def look_up(table: Array, index: Array) -> Array:
    """`table[index]`, for a vector of row numbers that are in range."""
    if len(table) > _MAX_COMPARED_ROWS:
        return gathered(table, index)
    return lax.platform_dependent(table, index, tpu=look_up_by_comparison, default=gathered)


@jax.jit(static_argnums=2)
def sum_into(terms: Array, index: Array, rows: int) -> Array:
    """A table whose row k is the sum of the terms with the index k. The index `rows` leaves a term out."""

    def scattered(terms: Array, index: Array) -> Array:
        return jax.ops.segment_sum(terms, index, rows + 1)[:rows]

    if rows > _MAX_COMPARED_ROWS:
        return scattered(terms, index)
    return lax.platform_dependent(
        terms, index, tpu=functools.partial(sum_by_comparison, rows=rows), default=scattered
    )


def put_rows(table: Array, index: Array, rows: Array, live: Array) -> Array:
    """The table with each live row at its index, if that is in range. The live rows' indices must differ.

    Every other row gets an index of its own past the end, so that a GPU does not sort them.
    """
    past_the_end = len(table) + jnp.arange(len(index), dtype=index.dtype)
    index = jnp.where(live & (index < len(table)), index, past_the_end)
    return table.at[index].set(rows, mode="drop", unique_indices=True)


def gathered(table: Array, index: Array) -> Array:
    # The test for a negative index would double the cost.
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def look_up_by_comparison(table: Array, index: Array) -> Array:
    found = jnp.where(_hits(index, table.shape), table[..., None], 0)
    return jnp.moveaxis(found.sum(axis=0, dtype=table.dtype), -1, 0)


def sum_by_comparison(terms: Array, index: Array, rows: int) -> Array:
    found = jnp.where(_hits(index, (rows, *terms.shape[1:])), jnp.moveaxis(terms, 0, -1), 0)
    return found.sum(axis=-1, dtype=terms.dtype)


def _hits(index: Array, shape: tuple[int, ...]) -> Array:
    """Whether each entry of a table is in the row that each index names, shape (*shape, len(index)).

    It compares flat positions and not row numbers. XLA would store a comparison of row numbers, since every
    column shares it, and the loop would then need scratch space.
    """
    positions = jnp.arange(math.prod(shape), dtype=index.dtype).reshape(*shape, 1)
    return positions == index * math.prod(shape[1:]) + positions[0]
