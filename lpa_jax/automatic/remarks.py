"""What a user should know of the data behind an estimate."""

import numpy as np

from lpa_jax.estimators.samples import Samples
from lpa_jax.fitting.result import Fit, TablePredictor
from lpa_jax.tables.belief import Posterior

SCALED = (
    "Some rows or columns are on very different scales, so each of those was taken in a unit of its own. The "
    "noise is that of the smallest."
)


def remarks_on(means: np.ndarray, samples: Samples) -> tuple[str, ...]:
    """Notes for the user on an estimate with these `means` for the arms."""
    if not np.ptp(np.asarray(samples.response)):
        return ("Nothing varies: all the measured values are equal.",)
    if samples.family.noise_known and not np.ptp(means):
        return ("The rates differ by no more than chance, so every arm has the pooled rate.",)
    return ()


def remarks_on_units(result: object) -> tuple[str, ...]:
    """A note if some lines of a table were given units of their own."""
    if isinstance(result, Posterior):
        units = np.asarray(result._scales.unit)
    elif isinstance(result, Fit) and isinstance(result._predictor, TablePredictor):
        rows, columns = result._predictor.bases
        units = np.outer(rows, columns)
    else:
        return ()
    return () if np.allclose(units, units.max(), atol=0) else (SCALED,)
