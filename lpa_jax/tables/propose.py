"""Which cells of a table to measure next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import compiled, typed_key
from lpa_jax.tables.belief import Posterior, comparable, draws_of
from lpa_jax.tables.draws import Draws, some_draws

_DRAW_SCALE = 0.3
"""A search shrinks each draw to this share of its distance from the mean.

Whole draws, as in Thompson sampling, explore too much for a budget of a few batches.
"""
_MAX_POOL = 4096
"""The most cells that a map weighs, as candidates and as targets."""


def propose(
    key: Array,
    belief: Posterior,
    size: int,
    goal: str = "best",
    available: ArrayLike | None = None,
    *,
    lowest: bool = False,
) -> Array:
    """The next batch: `size` distinct arm numbers `i·d2 + j`, shape (size,).

    Under tracing, a place for which no cell is left, or a belief that is NaN, gives −1.

    Args:
        key: Random key.
        belief: What `posterior` returned.
        size: How many cells to choose.
        goal: "best" looks for the highest cells: each place takes the best free cell of one posterior draw,
            pulled toward the mean. "map" takes the cells that most lower the whole table's variance.
        available: Booleans of shape (d1, d2) or (d1·d2,). By default the cells not yet measured, and the
            others only once those run out.
        lowest: Make "best" look for the lowest cells.

    Examples:
        >>> arms, seen = lpa.arms.entries(4, 5), np.arange(18)  # all but the last two cells
        >>> table = np.add.outer([0, 10, 20, 30], [0, 1, 2, 3, 9])
        >>> belief = lpa.posterior(key, lpa.Samples(arms, seen, table.ravel()[seen]))
        >>> lpa.propose(key, belief, 1).tolist()
        [19]
    """
    if not isinstance(belief, Posterior):
        raise ValueError(f"belief is a {type(belief).__name__}; get it from lpa.posterior.")
    if goal not in ("best", "map"):
        raise ValueError(f'goal must be "best" or "map", not {goal!r}.')
    size, shape, free = check.whole("size", size), belief.matrix.shape, belief.matrix.size
    if available is not None:
        available = (
            _host.array("available", available) if check.concrete(available) else jnp.asarray(available)
        )
        if available.dtype != bool or available.shape not in (shape, (free,)):
            raise ValueError(
                f"available must be booleans of shape {shape} or ({free},), not {available.dtype} "
                f"{available.shape}."
            )
        available = available.ravel()
        free = int(available.sum()) if isinstance(available, np.ndarray) else free
    if size > free:
        raise ValueError(f"size is {size}, but only {free} cells are available; lower it.")
    return _propose(typed_key(key), belief, available, -1.0 if lowest else 1.0, size, goal)


@compiled("size", "goal", fast_compile=True)
def _propose(key: Array, belief: Posterior, available: Any, sign: float, size: int, goal: str) -> Array:
    draws, noise = draws_of(belief)
    priority = 1 + (belief.counts.ravel() == 0) if available is None else available.astype(int)
    chosen = (
        _best(key, belief, priority, sign, size)
        if goal == "best"
        else _map(key, draws, noise, priority, size)
    )
    return jnp.where(jnp.isfinite(noise).all(), chosen, -1).astype(jnp.int32)


def _take_best(priority: Array, scores: Array) -> tuple[Array, Array]:
    """The best cell of those with the highest priority, and the priorities with it set to zero.

    A cell of priority zero is never chosen; if all are, the result is −1.
    """
    cell = jnp.argmax(jnp.where(priority == priority.max(), scores, -jnp.inf))
    return priority.at[cell].set(0), jnp.where(priority[cell] > 0, cell, -1)


def _best(key: Array, belief: Posterior, priority: Array, sign: float, size: int) -> Array:
    """Thompson sampling: each place in the batch takes the best free cell of one shrunken draw."""
    draws = draws_of(belief)[0]
    mean = draws.mean()

    def place(priority: Array, number: Array) -> tuple[Array, Array]:
        table = comparable(belief, mean + _DRAW_SCALE * (draws.table(number) - mean))
        return _take_best(priority, sign * table.ravel())

    return lax.scan(place, priority, some_draws(key, draws, size))[1]


def _map(key: Array, draws: Draws, noise: Array, priority: Array, size: int) -> Array:
    """Greedy A-optimal choices, for a Gaussian with the covariance of the draws."""
    tie_breaks = jax.random.uniform(key, priority.shape, noise.dtype) / 2
    pool = lax.top_k(priority + tie_breaks, min(len(priority), max(_MAX_POOL, size)))[1]
    noise = jnp.broadcast_to(noise.ravel(), priority.shape)[pool]
    targets = lax.top_k(tie_breaks, min(len(priority), _MAX_POOL))[1]
    candidates, target_deviations = (
        (x - x.mean(axis=0)) / len(draws) ** 0.5 for x in map(draws.at, (pool, targets))
    )

    def place(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        # A candidate's variance is own·own. The sum of its squared covariances with the targets is
        # own·projected.
        priority, own, projected = carry
        variance = jnp.sum(own**2, axis=0) + noise
        priority, at = _take_best(priority, jnp.sum(own * projected, axis=0) / variance)
        # Conditioning multiplies the deviations by I − step·u uᵀ.
        u, image, step = own[:, at], projected[:, at], 1 / (variance[at] + jnp.sqrt(noise[at] * variance[at]))
        shares = step * (u @ own)
        projected -= jnp.outer(image, shares * (2 - step * (u @ u)))
        projected -= step * jnp.outer(u, u @ projected)
        return (priority, own - jnp.outer(u, shares), projected), jnp.where(at < 0, -1, pool[at])

    start = priority[pool], candidates, (target_deviations @ target_deviations.T) @ candidates
    return lax.scan(place, start, length=size)[1]
