"""Arms scaled so that their second moment is the Fisher information of a response family."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax._jax import compiled
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.subspaces import as_matrix
from lpa_jax.families import Family, as_family


def linearised(arms: Arms, pilot: ArrayLike, family: str) -> ArmSet:
    """Each arm times `√m'(<A, pilot>)`, for the family's mean function m. The result is a dense set.

    Their Q is the Fisher information at the pilot, so their optimal design is that of `gl_lowpopart`.

    Examples:
        >>> lpa.arms.linearised([[[1, 0]]], [[0, 0]], "bernoulli").dense().tolist()
        [[[0.5, 0.0]]]
    """
    arms = as_arms(arms)
    return _scaled(arms, as_matrix("pilot", pilot, arms).astype(arms._matrix_dtype), as_family(family))


@compiled()
def _scaled(arms: ArmSet, pilot: Array, family: Family) -> ArmSet:
    dense = arms._as_dense()
    return dense._with_vectors(jnp.sqrt(family.slope(arms.values(pilot)))[:, None, None] * dense.vectors)
