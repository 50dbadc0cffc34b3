"""A table of clicks or counts as each cell's events and trials."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from lpa_jax.estimators.samples import Samples
from lpa_jax.families import POISSON, Family
from lpa_jax.tables.measured import measured


class Events(NamedTuple):
    """The tables have shape (d1, d2)."""

    family: Family
    counts: Array
    """How many measurements each cell has."""
    trials: Array
    """Of counts, in a unit of exposure that gives the whole table a rate of about one."""
    events: Array
    offset: Array
    """What that unit takes from every η."""

    @property
    def pooled(self) -> Array:
        """The table's one rate. Half an imaginary event, and for clicks half a miss, keep its η finite."""
        return (self.events.sum() + 0.5) / (self.trials.sum() + (self.family is not POISSON))


def events_of(samples: Samples, trials: ArrayLike | None) -> Events:
    """Each response is the mean of its `trials`."""
    data, dtype = measured(samples, trials), samples.arms.dtype
    xp = data.xp
    each = xp.asarray(1 if trials is None else trials, data.values.dtype)
    exposure, events = data.table(each), data.table(xp.rint(data.values * each))
    rate = (events.sum() + 0.5) / exposure.sum() if samples.family is POISSON else 1.0
    parts = data.table(1), exposure * rate, events, xp.log(rate)
    return Events(samples.family, *(xp.asarray(part, dtype) for part in parts))
