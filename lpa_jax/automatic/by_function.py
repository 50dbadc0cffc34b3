"""`estimate` with one of the paper's estimators, or with a user's."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.automatic.calling import Caller
from lpa_jax.automatic.remarks import SCALED
from lpa_jax.automatic.result import Estimation, summarised
from lpa_jax.automatic.trials import as_single_trials
from lpa_jax.estimators.samples import Samples, padded
from lpa_jax.fitting.line_units import cell_units


def by_function(
    key: Array, caller: Caller, samples: Samples, trials: Any, options: dict[str, Any], noise: float | None
) -> Estimation:
    """Such an estimator assumes even noise. So a table's lines are put in one unit, which keeps its rank."""
    samples = as_single_trials(caller.name, samples, trials)
    is_table = samples.arms._is_table and not samples.family.noise_known
    if noise is not None or not is_table or not np.ptp(units := np.asarray(cell_units(padded(samples)))):
        return _run(key, caller, samples, options, noise)
    response = np.asarray(samples.response) / units.ravel()[np.asarray(samples.index)]
    found = _run(key, caller, samples.replace(response=jnp.asarray(response, samples.arms.dtype)), options)
    return dataclasses.replace(
        found,
        matrix=units * found.matrix,
        values=units.ravel() * found.values,
        interval=found.interval and tuple(units.ravel() * end for end in found.interval),
        notes=(SCALED,),
    )


def _run(
    key: Array, caller: Caller, samples: Samples, options: dict[str, Any], noise: float | None = None
) -> Estimation:
    for option in [*options, *(() if noise is None else ["noise"])]:
        if not caller.takes(option):
            raise ValueError(f"{option} does not apply to {caller.name}; leave it out.")
    return summarised(caller.name, caller.on_data(key, samples, options, noise), samples)
