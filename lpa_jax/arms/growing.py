"""Adding arms to an arm set."""

import jax.numpy as jnp

from lpa_jax.arms.sets import Arms, ArmSet
from lpa_jax.arms.structured import arms_for
from lpa_jax.arms.subspaces import share_outside


def with_arms(arms: ArmSet, more: Arms) -> ArmSet:
    added = arms_for("arms", more, arms.shape, arms._matrix_dtype).dense()
    if arms._has_subspace and share_outside(arms, added) > 0:
        raise ValueError("arms must lie in the span of the first ones, in which Θ is known to lie.")
    dense = arms._as_dense()
    return dense._with_vectors(jnp.concatenate([dense.vectors, arms._to_real(added).mT]))
