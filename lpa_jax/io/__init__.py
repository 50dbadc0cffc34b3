"""Read arms, measurements and tables as people save them. Every command uses these readers."""

import importlib
from typing import TYPE_CHECKING

from lpa_jax.io.arrays import read_array
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.tables import read_table
from lpa_jax.io.wide import Table

if TYPE_CHECKING:
    from lpa_jax.io.arms import LabelledArms, read_arms
    from lpa_jax.io.measurements import Measurements, read_measurements

__all__ = [
    "Dialect",
    "LabelledArms",
    "Measurements",
    "Table",
    "read_arms",
    "read_array",
    "read_measurements",
    "read_table",
]

_NEEDING_JAX = {
    "LabelledArms": "arms",
    "read_arms": "arms",
    "Measurements": "measurements",
    "read_measurements": "measurements",
}
"""These load on first use, so that a table is read or refused without waiting for JAX."""


def __getattr__(name: str) -> object:
    if name not in _NEEDING_JAX:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_NEEDING_JAX[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
