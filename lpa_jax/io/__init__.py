"""Read arms, measurements and tables as people save them. Every command uses these readers."""

from lpa_jax.io.arms import LabelledArms, read_arms
from lpa_jax.io.arrays import read_array
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.measurements import Measurements, read_measurements
from lpa_jax.io.tables import read_table
from lpa_jax.io.wide import Table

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
