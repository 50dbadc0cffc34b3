"""`estimate` with one of the paper's estimators, or with a user's."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax.automatic import named
from lpa_jax.automatic.remarks import SCALED
from lpa_jax.automatic.result import Estimation, summarised
from lpa_jax.automatic.trials import as_single_trials
from lpa_jax.estimators.gl_lowpopart import gl_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.penalty import penalty_for_unit_noise
from lpa_jax.estimators.samples import Samples, padded
from lpa_jax.fitting.fit import fit
from lpa_jax.fitting.line_units import cell_units


def by_function(
    key: Array, function: Any, samples: Samples, trials: Any, options: dict[str, Any], noise: float | None
) -> Estimation:
    """Such an estimator assumes even noise. So a table's lines are put in one unit, which keeps its rank."""
    samples = as_single_trials(_name_of(function), samples, trials)
    is_table = samples.arms._is_table and not samples.family.noise_known
    if noise is not None or not is_table or not np.ptp(units := np.asarray(cell_units(padded(samples)))):
        return _run(key, function, samples, options, noise)
    response = np.asarray(samples.response) / units.ravel()[np.asarray(samples.index)]
    found = _run(key, function, samples.replace(response=jnp.asarray(response, samples.arms.dtype)), options)
    return dataclasses.replace(
        found,
        matrix=units * found.matrix,
        values=units.ravel() * found.values,
        interval=found.interval and tuple(units.ravel() * end for end in found.interval),
        notes=(SCALED,),
    )


def _run(
    key: Array, function: Any, samples: Samples, options: dict[str, Any], noise: float | None = None
) -> Estimation:
    name, takes = _name_of(function), inspect.signature(function).parameters
    if unused := [option for option in options if option not in takes]:
        raise ValueError(f"{unused[0]} does not apply to {name}; leave it out.")
    if noise is not None and "noise" not in takes and function is not nuclear_least_squares:
        raise ValueError(f"noise does not apply to {name}; leave it out.")

    if function not in named.ESTIMATORS.values():
        result = named.run_estimator(key, function, options, samples, _known_from_a_fit(samples, noise))
        return summarised(name, result, samples)

    # The built-in estimators measure what they are not given.
    if noise is not None and function is nuclear_least_squares:
        options = options | {"penalty": check.number("noise", noise) * penalty_for_unit_noise(samples)}
    elif noise is not None:
        options = options | {"noise": noise}
    if function is gl_lowpopart:  # The pilot must be independent of the samples of the second stage.
        halves = np.array_split(np.asarray(jax.random.permutation(key, len(samples.index))), 2)
        early, samples = (
            samples.replace(index=samples.index[h], response=samples.response[h]) for h in halves
        )
        options = options | {"pilot": nuclear_least_squares(early).matrix}
    return summarised(name, function(samples, **options), samples)


def _known_from_a_fit(samples: Samples, noise: float | None) -> named.Known:
    first = fit(samples)
    bound = float(np.abs(first.predict(samples.arms)).max()) or float(np.abs(samples.response).max()) or 1.0
    return named.Known(float(first.noise) if noise is None else noise, bound)


def _name_of(function: Any) -> str:
    if not callable(function):
        raise ValueError(f"estimator must be a name or a function of Samples, not {function!r}.")
    return getattr(function, "__name__", "estimator")
