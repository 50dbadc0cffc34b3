"""A table's measurements, on the host where their values are known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpa_jax import _checks as check
from lpa_jax.estimators.samples import Samples


class Measured(NamedTuple):
    """The cell and the value of each measurement.

    Concrete samples are summed by NumPy in float64, so nothing is compiled for a new number of them.
    """

    xp: Any
    """`numpy` or `jax.numpy`."""
    shape: tuple[int, int]
    cell: Any
    values: Any
    live: Any
    """Whether each measurement is real, and not padding."""

    def line(self, side: int) -> Any:
        """Each measurement's row (0) or column (1)."""
        return self.cell % self.shape[1] if side else self.cell // self.shape[1]

    def summed(self, terms: Any, group: Any, groups: int) -> Any:
        terms = self.xp.where(self.live, terms, 0).astype(self.values.dtype)
        return (
            np.bincount(group, terms, groups) if self.xp is np else jax.ops.segment_sum(terms, group, groups)
        )

    def table(self, terms: Any) -> Any:
        """Each cell's sum of `terms`, shape (d1, d2)."""
        return self.summed(terms, self.cell, self.shape[0] * self.shape[1]).reshape(self.shape)

    def moments(self) -> tuple[Any, Any]:
        """The mean and the standard deviation of the values."""
        mean = self.xp.mean(self.values, where=self.live)
        return mean, self.xp.sqrt(self.xp.mean((self.values - mean) ** 2, where=self.live))


def measured(samples: Samples, *more: Any) -> Measured:
    """The samples as `Measured`: on the host, unless they or any of `more` are traced."""
    on_host = check.concrete(samples.index, samples.response, samples.size, *more)
    xp: Any = np if on_host else jnp
    cell = xp.asarray(samples.index)
    values = xp.asarray(samples.response, float if on_host else samples.arms.dtype)
    live = xp.arange(len(cell)) < (len(cell) if samples.size is None else xp.asarray(samples.size))
    return Measured(xp, samples.arms.shape[1:], cell, xp.where(live, values, 0), live)


def below_one(data: Measured) -> tuple[Measured, Any]:
    """Divide the values by the largest, so that no square overflows. Also returns that divisor."""
    largest = data.xp.abs(data.values).max()
    largest = data.xp.where(largest == 0, 1, largest)
    return data._replace(values=data.values / largest), largest
