"""One launch's results on the host, by seed and point of its grid."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np

from lpa_jax import _machine
from lpa_jax.sweeps.chunks import MAX_SEEDS
from lpa_jax.sweeps.footprint import size_of
from lpa_jax.sweeps.launches import Launch


@dataclasses.dataclass(eq=False)
class Table:
    launch: Launch
    leaves: list[np.ndarray]
    """The leaves of the results, each with the leading axes (seeds, points)."""
    done: np.ndarray
    """Which of those are filled. A lane is an index into this array, flattened."""
    cells: list[str]
    """The name under which each point's results are stored, if they are."""
    seconds: float = math.inf
    """The least time that a lane took, if it was timed."""

    @classmethod
    def empty(cls, launch: Launch, seeds: int, cells: Sequence[str] = ()) -> Self:
        shape, results = (seeds, launch.points), jax.tree.leaves(launch.program.result)
        leaves = [np.empty((*shape, *x.shape), x.dtype) for x in results]
        return cls(launch, leaves, np.zeros(shape, bool), list(cells))

    def put(self, seeds: np.ndarray, points: Any, leaves: list[np.ndarray]) -> None:
        for whole, part in zip(self.leaves, leaves, strict=True):
            whole[seeds, points] = part
        self.done[seeds, points] = True

    def take_batch(self, lanes: np.ndarray, results: Any) -> np.ndarray:
        """Fill in those lanes of a batch that are missing, and give them. Its further rows are padding."""
        is_new = ~self.done.flat[lanes]
        rows = slice(len(lanes)) if is_new.all() else np.flatnonzero(is_new)
        seeds, points = np.divmod(lanes[rows], self.launch.points)
        self.put(seeds, points, [leaf[rows] for leaf in jax.tree.leaves(results)])
        return lanes[rows]


def check_room(launches: Iterable[Launch], seeds: int) -> None:
    """Refuse more seeds than can be numbered, or than the host could hold the results of."""
    if seeds > MAX_SEEDS:
        raise ValueError(f"seeds is {seeds:,}, and the limit is {MAX_SEEDS:,}; lower it.")
    needed = seeds * sum(
        launch.points * size_of(x) for launch in launches for x in jax.tree.leaves(launch.program.result)
    )
    if needed > 2**28 and needed > _machine.memory():
        raise ValueError(
            f"The results of {seeds:,} seeds need about {needed / 1e9:,.0f} GB of memory, and this host has "
            f"{_machine.memory() / 1e9:,.0f} GB; run fewer seeds or cells, or keep less of each."
        )
