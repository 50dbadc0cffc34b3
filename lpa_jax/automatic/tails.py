"""Whether the noise has such heavy tails that the robust loss should replace least squares."""

import jax.numpy as jnp
import numpy as np

from lpa_jax.estimators.samples import Samples, padded
from lpa_jax.fitting.robust import piled_up, relative_efficiency

HEAVY_TAILS = "The noise has heavy tails or outliers, so the estimate uses the robust loss."

_SUSPECT, _HEAVY = 1.15, 1.5
"""Relative efficiencies of the robust loss. It is 0.95 for Gaussian noise, and 1.9 for Student's t with three
degrees of freedom. Least squares bends towards outliers, so its residuals need to show less.
"""
_SUSPECT_IF_SATURATED, _SPARE = 1.7, 1.5
"""With fewer than `_SPARE` samples for each unknown that they see, a large residual may be a cell's own mean.
Real screens then show up to 1.5.
"""
_CHANCE = 1.5
"""In n samples, chance alone may raise the efficiency by this over √n."""
_Z_SKEWED = 3.0
"""Noise is skewed if the mean residual of the robust fit is this many standard errors from zero."""


def suggests_heavy_tails(samples: Samples, means: np.ndarray) -> bool:
    """Whether the residuals of a plain estimate of the arms' `means` make a robust fit worth trying."""
    n, unknowns = len(samples.index), min(len(np.unique(samples.index)), samples.arms.dimension)
    least = _SUSPECT + _CHANCE / n**0.5 if n >= _SPARE * unknowns else _SUSPECT_IF_SATURATED
    return not piled_up(padded(samples)) and _efficiency(samples, means) > least


def confirms_heavy_tails(samples: Samples, means: np.ndarray) -> bool:
    """Whether the residuals of a robust estimate are heavy on both sides. Under skewed noise it is biased."""
    residuals = np.asarray(samples.response, float) - means[np.asarray(samples.index)]
    is_skewed = abs(residuals.sum()) > _Z_SKEWED * np.linalg.norm(residuals)
    return not is_skewed and _efficiency(samples, means) > _HEAVY


def _efficiency(samples: Samples, means: np.ndarray) -> float:
    return float(relative_efficiency(padded(samples), jnp.asarray(means, samples.arms.dtype)))
