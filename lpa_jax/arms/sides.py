"""Work that is done for the rows of the arms and again for their columns, compiled once for both."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

C = TypeVar("C")
S = TypeVar("S")
T = TypeVar("T")

_MAX_PADDED_WORK = 2
"""The factor by which padding may multiply the work."""


def padded_alike(rows: Array, columns: Array) -> list[Array]:
    """Two arrays of features, padded with zeros to one shape. They stay as they are if that is costly."""
    common = tuple(map(max, rows.shape, columns.shape))
    if 2 * _work(common) > _MAX_PADDED_WORK * (_work(rows.shape) + _work(columns.shape)):
        return [rows, columns]
    return [
        jnp.pad(side, [(0, wanted - size) for wanted, size in zip(common, side.shape, strict=True)])
        for side in (rows, columns)
    ]


def _work(shape: tuple[int, ...]) -> int:
    """The operations that it takes to orthogonalise the features along the last axis."""
    return math.prod(shape) * shape[-1]


def on_both(function: Callable[[S], T], sides: Sequence[S]) -> list[T]:
    """`function` of each of two sides. It is one `vmap` if they have one shape, and else two calls."""
    if not _are_alike(sides):
        return [function(side) for side in sides]
    return _unstacked(jax.vmap(function)(_stacked(sides)))


def in_turn(step: Callable[[C, S], tuple[C, T]], carry: C, sides: Sequence[S]) -> list[T]:
    """The results of `lax.scan` over two sides. It is a loop if they have one shape, and else two calls."""
    if not _are_alike(sides):
        carry, first = step(carry, sides[0])
        return [first, step(carry, sides[1])[1]]
    return _unstacked(lax.scan(step, carry, _stacked(sides))[1])


def _are_alike(sides: Sequence[S]) -> bool:
    return jax.tree.map(jnp.shape, sides[0]) == jax.tree.map(jnp.shape, sides[1])


def _stacked(sides: Sequence[S]) -> S:
    return jax.tree.map(lambda *both: jnp.stack(both), *sides)


def _unstacked(results: T) -> list[T]:
    return [jax.tree.map(operator.itemgetter(side), results) for side in range(2)]
