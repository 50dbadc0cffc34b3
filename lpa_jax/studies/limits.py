"""How large a study and a collection may be. They are refused before any planning, and without JAX."""

import math
from collections.abc import Iterable

from lpa_jax.studies.description import Description, Method

MAX_CELLS = 100_000
"""In a study or a collection: each method at each point of the grids. Candidates for tuning count too."""
MAX_POINTS = 2_000_000
"""The same with each checkpoint of a policy counted, where no grid takes the x axis.

The cells beyond a method's `up_to` count only here, as blanks in the results.
"""
MAX_PARTS, MAX_NESTING = 256, 8
MAX_BYTES = 2**19
"""For a study file together with those of all its parts."""


def check_size(studies: Iterable[Description], source: object) -> None:
    cells = points = blanks = 0
    for study in studies:
        assert study.problem is not None
        xs = len(study.grid[study.axis]) if study.grid else 1
        further = _points(study.grid) // xs
        planned = further * sum(_curves(method) * study.reach_of(method, xs) for method in study.methods)
        checkpoints = 1 if study.grid else min(study.problem.checkpoints, study.problem.horizon or 1)
        cells += planned
        points += planned * checkpoints
        blanks += further * xs * sum(map(_curves, study.methods)) - planned
    if cells > MAX_CELLS:
        raise ValueError(
            f"{source} has {cells:,} cells, and the limit is {MAX_CELLS:,}; thin the grid, or split it."
        )
    if points > MAX_POINTS:
        raise ValueError(
            f"{source} has {points:,} checkpoints in all, and the limit is {MAX_POINTS:,}; lower "
            "problem.checkpoints."
        )
    if points + blanks > MAX_POINTS:
        raise ValueError(
            f"{source} has {points + blanks:,} results with the blanks beyond up_to, and the limit is "
            f"{MAX_POINTS:,}; thin the grid, or split it."
        )


def _curves(method: Method) -> int:
    return _points(method.grid) + (_points(method.tune) + 1 if method.tune else 0)


def _points(grid: dict[str, list]) -> int:
    return math.prod(map(len, grid.values()))
