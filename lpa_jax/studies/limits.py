"""How large a study and a collection may be. They are refused before any planning, and without JAX."""

import math
from collections.abc import Iterable

from lpa_jax.studies.description import Description

MAX_CELLS = 100_000
"""In a study or a collection: each method at each point of the grids. Candidates for tuning count too."""
MAX_POINTS = 2_000_000
"""The same with each checkpoint of a policy counted, where no grid takes the x axis."""
MAX_PARTS, MAX_NESTING = 256, 8
MAX_BYTES = 2**19
"""For a study file together with those of all its parts."""


def check_size(studies: Iterable[Description], source: object) -> None:
    cells = points = 0
    for study in studies:
        assert study.problem is not None
        curves = sum(_points(m.grid) + (_points(m.tune) + 1 if m.tune else 0) for m in study.methods)
        checkpoints = 1 if study.grid else min(study.problem.checkpoints, study.problem.horizon or 1)
        cells += curves * _points(study.grid)
        points += curves * _points(study.grid) * checkpoints
    if cells > MAX_CELLS:
        raise ValueError(
            f"{source} has {cells:,} cells, and the limit is {MAX_CELLS:,}; thin the grid, or split it."
        )
    if points > MAX_POINTS:
        raise ValueError(
            f"{source} has {points:,} checkpoints in all, and the limit is {MAX_POINTS:,}; lower "
            "problem.checkpoints."
        )


def _points(grid: dict[str, list]) -> int:
    return math.prod(map(len, grid.values()))
