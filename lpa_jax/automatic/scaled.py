"""Running an estimator that assumes equal noise on a table whose rows or columns differ widely in scale."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from lpa_jax._jax import replace
from lpa_jax.automatic.remarks import SCALED
from lpa_jax.automatic.result import Estimation
from lpa_jax.estimators.samples import Samples
from lpa_jax.tables.scales import relative_units

_TOO_NOISY = 3.0
"""If the fitted noise exceeds a line's standard deviation by this factor, that line has a unit of its own."""


def in_own_units(run: Callable[[Samples], Estimation], samples: Samples) -> Estimation:
    """Call `run` with each row and column divided by its unit, and scale the result back.

    That keeps the rank.
    """
    if (units := relative_units(samples)) is None:
        return run(samples)
    own, response = units.ravel()[np.asarray(samples.index)], np.asarray(samples.response)
    if np.isclose(own.max(), np.median(own)):
        # A few small rows or columns may share the common unit and noise, and merely have almost no signal.
        plain = run(samples)
        if plain.noise is not None and plain.noise < _TOO_NOISY * response[own == own.min()].std():
            return plain
    scaled = run(replace(samples, response=jnp.asarray(response / own, response.dtype)))
    return dataclasses.replace(
        scaled,
        matrix=units * scaled.matrix,
        values=units.ravel() * scaled.values,
        interval=scaled.interval and tuple(units.ravel() * end for end in scaled.interval),
        notes=(*scaled.notes, SCALED),
    )
