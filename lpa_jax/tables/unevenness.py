"""How the noise of a Gaussian table differs between its cells, as their repeats show.

A cell's noise variance is the pooled one times a factor of its row, one of its column and one of its own. The
factors of each kind are inverse gamma with mean one, and the repeats tell how far they spread.
"""

from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

_PRIOR_DEGREES = np.geomspace(1024, 1, 11)
"""How many repeats the prior of a factor may be worth. The more, the more even the noise."""
_LEAST_EVIDENCE = 2.0
"""The noise is taken for even, unless a prior explains the repeats better by this much log-likelihood."""
_LEAST_VARIANCE = 1e-3
"""Repeats may agree exactly, as failed reactions do. No cell is taken for quieter than this."""


def relative_variances(xp: Any, scatter: Any, repeats: Any) -> Any:
    """Each cell's noise variance over the pooled one, shape (d1, d2).

    `scatter` is each cell's sum of squares around its own mean, and `repeats` its degrees of freedom.
    """
    variances, varies = xp.ones_like(scatter), scatter.sum() > 0
    if xp is np and not varies:
        return variances
    scatter = scatter * repeats.sum() / xp.where(varies, scatter.sum(), 1)
    for along in (1, 0):
        lines = (table.sum(axis=along, keepdims=True) for table in (scatter / variances, repeats))
        variances = variances * _factors(xp, *lines)[0]
    own, error = _factors(xp, scatter / variances, repeats)
    # A few repeats often make a noisy cell look quiet, so its factor is raised by half its standard error.
    variances = variances * own * (1 + error / 2)
    return xp.where(varies, xp.maximum(variances, _LEAST_VARIANCE), 1)


def _factors(xp: Any, scatter: Any, repeats: Any) -> tuple[Any, Any]:
    """Each group's posterior mean factor, and its relative standard error.

    The prior is the one with the highest marginal likelihood.
    """
    log_gamma = (scipy.special if xp is np else jax.scipy.special).gammaln
    candidates = xp.asarray(_PRIOR_DEGREES, scatter.dtype)
    rate, squares, half = candidates[:, None] / 2, scatter.ravel() / 2, repeats.ravel() / 2
    if xp is np:  # Groups without repeats say nothing, and are most of a large table.
        squares, half = squares[half > 0], half[half > 0]
    shape = rate + 1
    evidence = log_gamma(shape + half) - log_gamma(shape) - half * xp.log(rate)
    evidence -= (shape + half) * xp.log1p(squares / rate)
    gains = xp.sum(evidence + squares, axis=1)  # Even noise has the log-likelihood −squares.
    degrees, is_uneven = candidates[xp.argmax(gains)], gains.max() > _LEAST_EVIDENCE
    factors = xp.where(is_uneven, (degrees + scatter) / (degrees + repeats), 1)
    return factors, is_uneven * xp.sqrt(2 / (degrees + repeats))
