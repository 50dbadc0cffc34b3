"""A bound on the noise from a gap in the spectrum, for samples that span with next to none to spare.

Variational EM counts r·(d1 + d2) parameters where a matrix has r·(d1 + d2 − r). If the former use up the
samples, it takes even a clear signal for noise. The singular values of least squares show that signal.
"""

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import only_if
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.dropped import unconstrained
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.linalg.kernels import svd

_PRICE, _MARGIN = 2.5, 8.0
"""At a gap, the deviance falls by this price for each parameter of a direction, and by this margin."""


def variance_below_a_gap(data: Evidence) -> Array:
    """The most that σ² can be, given what lies below the last gap. It is infinite if there is no gap."""
    no_bound = jnp.full((), jnp.inf, data.means.dtype)
    if len(data.arms) < data.arms.dimension:
        return no_bound
    return only_if(data.measured.sum() >= data.arms.dimension, lambda: _bound(data), no_bound)


def most_variance(squares: Array, freedom: Array) -> Array:
    """An estimate of σ² plus three of its standard errors, or infinity if it has no degree of freedom."""
    return jnp.where(freedom > 0, squares / freedom * (1 + 3 * jnp.sqrt(2 / freedom)), jnp.inf)


def _bound(data: Evidence) -> Array:
    _, d1, d2 = data.arms.shape
    matrix, seen = unconstrained(data)
    u, s, vt = svd(matrix)
    ranks = jnp.arange(len(s), dtype=s.dtype)
    left_over = (d1 - ranks) * (d2 - ranks)
    mean_squares = jnp.cumsum(s[::-1] ** 2)[::-1] / left_over + (jnp.finfo(s.dtype).eps * s[0]) ** 2

    fall = left_over[1:] * jnp.log(mean_squares[:-1] / nonzero(mean_squares[1:]))
    is_gap = fall > _PRICE * (left_over[:-1] - left_over[1:]) + _MARGIN
    rank = jnp.max(ranks[1:] * is_gap, initial=0)
    misfit = data.misfit((u * s * (ranks < rank)) @ vt)[0]
    bound = most_variance(data.within.sum() + misfit, data.n.astype(s.dtype) - rank * (d1 + d2 - rank))
    return jnp.where((rank > 0) & (seen >= matrix.size), bound, jnp.inf)
