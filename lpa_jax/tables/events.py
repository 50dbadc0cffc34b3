"""A table of clicks or counts as each cell's events and trials."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax.estimators.samples import Samples
from lpa_jax.estimators.tally import pooled_rate
from lpa_jax.families import Family
from lpa_jax.tables.dispersion import overdispersion
from lpa_jax.tables.measured import measured

_STANDARD_ERRORS = 2
"""Repeats rule out an overdispersion that lies this many standard errors above its estimate."""
_NO_BOUND = 1e6
"""This stands for the infinite standard error where no cell is repeated."""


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
    dispersion: Array | float = 0.0
    """How overdispersed each cell's events are. See `inflation`."""
    doubt: Array | float = 0.0
    """The most variance that overdispersion could add to a typical cell's η, unseen by the repeats."""

    def inflation(self, rate: Array) -> Array:
        """The variance of each cell's events at this rate, over what the family allows."""
        return 1 + self.dispersion * (rate if self.family.has_exposure else jnp.ones_like(rate))

    @property
    def pooled(self) -> Array:
        return pooled_rate(self.family, self.events, self.trials)


def events_of(samples: Samples, trials: ArrayLike | None) -> Events:
    """Sum the samples by cell. Each response is the mean of its `trials`."""
    data, dtype = measured(samples, trials), samples.arms.dtype
    xp = data.xp
    each = xp.broadcast_to(xp.asarray(1 if trials is None else trials, data.values.dtype), data.values.shape)
    counts, exposure, events = data.table(1), data.table(each), data.table(xp.rint(data.values * each))
    is_count, pooled = samples.family.has_exposure, (events.sum() + 0.5) / (exposure.sum() + 1)
    rate = (events.sum() + 0.5) / exposure.sum() if is_count else 1.0
    each, exposure = each * rate, exposure * rate
    alpha, sharpness = overdispersion(data._replace(values=data.values / rate), samples.family, each)

    # The measurements of a cell share its overdispersion by their trials. A single click can have none.
    divisor = xp.where(exposure > 0, exposure, 1)
    loading = data.table(each * (each if is_count else each - 1)) / divisor
    on_link_scale = xp.mean(loading / divisor, where=counts > 0) / (1 if is_count else pooled * (1 - pooled))
    doubt = _STANDARD_ERRORS * on_link_scale / xp.maximum(sharpness, 1 / _NO_BOUND)
    doubt *= _could_show_overdispersion(xp, counts)
    parts = counts, exposure, events, xp.log(rate), alpha * loading, doubt
    return Events(samples.family, *(xp.asarray(part, dtype) for part in parts))


def _could_show_overdispersion(xp: Any, counts: Any) -> Any:
    """Whether a pattern with two parameters for each measured line leaves any measurement over.

    If not, the table is taken to follow its family, or all of its pattern would be in doubt.
    """
    lines = sum(xp.sum(counts.sum(axis=side) > 0) for side in (0, 1))
    return counts.sum() > 2 * lines
