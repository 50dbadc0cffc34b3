"""Shrinking the directions that a cut only just kept.

Noise inflates a weak singular value, and so does choosing it for being large. Left as it is, it can err more
than least squares over all matrices does. A clear direction is not touched.
"""

import jax.numpy as jnp
from jax import Array

from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.coordinates import Coordinates
from lpa_jax.fitting.cut import Cut

# A gain is a fall in the misfit, in units of σ². These are gains for each parameter of one direction.
THRESHOLD = 2.5
"""About the gain from which a direction is kept."""
_CLEAR = 25.0
_MOST_SHRINKAGE = 0.3
"""The share that a direction loses at the threshold. It falls with the reciprocal of the gain."""


def overstated(matrix: Array, gain: Array, cut: Cut, coordinates: Coordinates) -> tuple[Array, Array]:
    """What to take from the cut's `matrix`, whose directions together have this `gain`.

    Also returns how weak the weakest of them is: one at the threshold, and zero if it is clear.
    """
    u, s, v = coordinates.triplets(matrix, cut)
    sizes = (s > 0) * (len(u) + len(v) - 1 - 2 * jnp.arange(len(s), dtype=s.dtype))
    parameters = cut.parameters * sizes / nonzero(sizes.sum())
    gains = jnp.maximum(gain * s**2 / nonzero(jnp.sum(s**2) * parameters), THRESHOLD)
    weakness = jnp.maximum(_CLEAR / gains - 1, 0) / (_CLEAR / THRESHOLD - 1)
    weakness = jnp.where(s > 0, weakness, 0)
    return coordinates.restored((u * s * _MOST_SHRINKAGE * weakness) @ v.T), weakness.max()
