"""An estimator that assumes equal noise, on a table whose lines are on very different scales."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from lpa_jax._jax import replace
from lpa_jax.automatic.remarks import SCALED
from lpa_jax.automatic.result import Estimation
from lpa_jax.estimators.samples import Samples
from lpa_jax.tables.scales import relative_units

_PRICE = 2.5
"""Of a parameter, as in `fit`."""


def in_own_units(run: Callable[[Samples], Estimation], samples: Samples) -> Estimation:
    """`run` with each line divided by its unit, which keeps the rank; unless equal noise is likelier."""
    if (units := relative_units(samples)) is None:
        return run(samples)
    own = units.ravel()[np.asarray(samples.index)]
    scaled = run(replace(samples, response=jnp.asarray(samples.response / own, samples.response.dtype)))
    if scaled.noise is not None and (plain := run(samples)).noise is not None:
        # A plain fit can spend a direction on one large line, but then knows nothing of that line's blanks.
        blanks = np.bincount(samples.index, minlength=units.size) == 0
        evidence = _deviance(plain, samples) - _deviance(scaled, samples) - 2 * np.log(own).sum()
        if evidence < 0 and np.all(units.ravel()[blanks] <= np.median(own)):
            return plain
    return dataclasses.replace(
        scaled,
        matrix=units * scaled.matrix,
        values=units.ravel() * scaled.values,
        interval=scaled.interval and tuple(units.ravel() * end for end in scaled.interval),
        notes=(*scaled.notes, SCALED),
    )


def _deviance(found: Estimation, samples: Samples) -> float:
    """With the price of the parameters, and up to a constant."""
    (_, d1, d2), noise = samples.arms.shape, max(found.noise or 0, 1e-300)
    return 2 * len(samples.index) * np.log(noise) + _PRICE * found.rank * (d1 + d2 - found.rank)
