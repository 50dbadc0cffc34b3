"""Refuse oversized input before JAX is loaded, which takes seconds."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any


def refuse_oversized(paths: Iterable[Path | None], reading: dict[str, Any]) -> None:
    """Check the files that are parsed after JAX is loaded. A pipe is skipped, as it cannot be read twice."""
    from lpa_jax.io import arrays, cells, limits
    from lpa_jax.io.dialect import Dialect

    for path in (path for path in paths if path is not None and path.is_file()):
        if arrays.is_array_file(path):
            limits.check_size(path, limits.ARRAY_LIMIT)
        else:
            cells.check_limits(path, Dialect(**reading).delimiter)
