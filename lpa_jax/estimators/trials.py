"""Clicks and counts whose every response is the mean of several trials."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax.estimators.samples import Samples
from lpa_jax.families import as_family


def with_trials(samples: Samples, family: str | None, trials: ArrayLike | None) -> tuple[Samples, Any]:
    """The samples in `family`, and their checked trials. An impossible traced response becomes NaN."""
    chosen = as_family(family or samples.family)
    if not chosen.discrete and trials is not None:
        raise ValueError('trials are for clicks and counts; pass family="bernoulli" or "poisson".')
    if samples.family.has_exposure and trials is not None:
        raise ValueError(
            "These samples hold counts, but with trials each response is a rate. Pass Samples(arms, index, "
            'counts / trials), and family="poisson" beside the trials.'
        )
    if not chosen.discrete or (chosen is samples.family and trials is None):
        return samples.replace(family=chosen), None

    on_host = check.concrete(samples.response, samples.size, trials)
    xp: Any = np if on_host else jnp
    means = xp.asarray(samples.response, float if on_host else None)
    if trials is not None:
        trials = xp.asarray(_host.finite("trials", trials) if on_host else trials, means.dtype)
        check.has_shape("trials", trials, means.shape)
    each = xp.ones_like(means) if trials is None else trials
    events, slack = means * each, 8 * np.finfo(samples.response.dtype).eps
    possible = (each > 0) & (means >= 0) & (xp.abs(events - xp.rint(events)) <= slack * events)
    if chosen.bounded:
        possible &= (means <= 1) & (each % 1 == 0)
    if samples.size is not None:
        possible |= xp.arange(len(means)) >= xp.asarray(samples.size)
    if not on_host:
        return samples.replace(family=chosen, response=jnp.where(possible, means, jnp.nan)), trials
    if not possible.all():
        at = int(np.argmin(possible))
        raise ValueError(
            f"response[{at}] is {means[at]:g}, which the {chosen} family cannot give as the mean of "
            f"{each[at]:g} trials; pass each count divided by its trials."
        )
    return samples.replace(family=chosen), trials
