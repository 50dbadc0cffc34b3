"""A table of clicks or counts as each cell's events and trials."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from lpa_jax.estimators.likelihood import pooled_rate
from lpa_jax.estimators.samples import Samples
from lpa_jax.families import POISSON, Family
from lpa_jax.tables.measured import measured


class Events(NamedTuple):
    """The sufficient statistics of clicks or counts. Each table has shape (d1, d2)."""

    family: Family
    counts: Array
    """How many measurements each cell has."""
    trials: Array
    """For counts this is the exposure, rescaled so that the pooled rate is about one."""
    events: Array
    offset: Array
    """What must be added to a log rate to undo that rescaling. For clicks it is zero."""

    @property
    def pooled(self) -> Array:
        return pooled_rate(self.family, self.events, self.trials)


def events_of(samples: Samples, trials: ArrayLike | None) -> Events:
    """Sum the samples by cell. Each response is the mean of its `trials`."""
    data, dtype = measured(samples, trials), samples.arms.dtype
    xp = data.xp
    each = xp.asarray(1 if trials is None else trials, data.values.dtype)
    exposure, events = data.table(each), data.table(xp.rint(data.values * each))
    rate = (events.sum() + 0.5) / exposure.sum() if samples.family is POISSON else 1.0
    parts = data.table(1), exposure * rate, events, xp.log(rate)
    return Events(samples.family, *(xp.asarray(part, dtype) for part in parts))
