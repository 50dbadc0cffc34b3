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

_DARING = 0.3
"""The share of a draw's distance from the mean that a search follows. All of it explores too much for a
budget of a few batches."""
_POOL = 4096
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

    Example:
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


@compiled("size", "goal", quick=True)
def _propose(key: Array, belief: Posterior, available: Any, sign: float, size: int, goal: str) -> Array:
    draws, noise = draws_of(belief)
    standing = 1 + (belief.counts.ravel() == 0) if available is None else available.astype(int)
    chosen = (
        _best(key, belief, standing, sign, size)
        if goal == "best"
        else _map(key, draws, noise, standing, size)
    )
    return jnp.where(jnp.isfinite(noise), chosen, -1).astype(jnp.int32)


def _take_best(standing: Array, scores: Array) -> tuple[Array, Array]:
    """The best among the cells of the highest standing, and the standings without it. Zero is barred."""
    cell = jnp.argmax(jnp.where(standing == standing.max(), scores, -jnp.inf))
    return standing.at[cell].set(0), jnp.where(standing[cell] > 0, cell, -1)


def _best(key: Array, belief: Posterior, standing: Array, sign: float, size: int) -> Array:
    draws = draws_of(belief)[0]
    mean = draws.mean()

    def place(standing: Array, number: Array) -> tuple[Array, Array]:
        table = comparable(belief, mean + _DARING * (draws.table(number) - mean))
        return _take_best(standing, sign * table.ravel())

    return lax.scan(place, standing, some_draws(key, draws, size))[1]


def _map(key: Array, draws: Draws, noise: Array, standing: Array, size: int) -> Array:
    """Greedy A-optimal choices, for a Gaussian with the covariance of the draws."""
    luck = jax.random.uniform(key, standing.shape, noise.dtype) / 2
    pool = lax.top_k(standing + luck, min(len(standing), max(_POOL, size)))[1]
    targets = lax.top_k(luck, min(len(standing), _POOL))[1]
    candidates, everywhere = (
        (x - x.mean(axis=0)) / len(draws) ** 0.5 for x in map(draws.at, (pool, targets))
    )

    def place(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        standing, own, spread = carry  # a cell's variance is own·own, and its squared covariances own·spread
        variance = jnp.sum(own**2, axis=0) + noise
        standing, at = _take_best(standing, jnp.sum(own * spread, axis=0) / variance)
        # Conditioning multiplies the deviations by I − step·u uᵀ.
        u, image, step = own[:, at], spread[:, at], 1 / (variance[at] + jnp.sqrt(noise * variance[at]))
        shares = step * (u @ own)
        spread -= jnp.outer(image, shares * (2 - step * (u @ u)))
        spread -= step * jnp.outer(u, u @ spread)
        return (standing, own - jnp.outer(u, shares), spread), jnp.where(at < 0, -1, pool[at])

    start = standing[pool], candidates, (everywhere @ everywhere.T) @ candidates
    return lax.scan(place, start, length=size)[1]
