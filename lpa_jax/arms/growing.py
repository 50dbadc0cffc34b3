"""Adding arms, rows or columns to an arm set."""

from typing import Any

import jax.numpy as jnp

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax.arms.sets import Arms, ArmSet, EntryArms, PairArms, bilinear, entries
from lpa_jax.arms.structured import arms_for
from lpa_jax.arms.subspaces import share_outside


def with_arms(arms: ArmSet, more: Arms) -> ArmSet:
    added = arms_for("arms", more, arms.shape, arms._matrix_dtype).dense()
    if arms._has_subspace and share_outside(arms, added) > 0:
        raise ValueError("arms must lie in the span of the first ones, in which Θ is known to lie.")
    dense = arms._as_dense()
    return dense._with_vectors(jnp.concatenate([dense.vectors, arms._to_real(added).mT]))


def with_lines(arms: ArmSet, side: int, more: Any) -> PairArms:
    """Add rows (side 0) or columns (side 1): a count for entry arms, and features for bilinear arms."""
    name = ("rows", "columns")[side]
    if not isinstance(arms, PairArms):
        raise ValueError(f"Only bilinear and entry arms have {name}; use add_arms.")
    if isinstance(arms, EntryArms):
        count = check.whole(name, more)
        grown = entries(arms.rows + count * (side == 0), arms.columns + count * (side == 1), arms.dtype)
    else:
        features = [arms.x, arms.z]
        added = check.floats(name, more, ("m", features[side].shape[1]), _host.check_features)
        features[side] = jnp.concatenate([features[side], added.astype(arms.dtype)])
        grown = bilinear(features[0], features[1])
    assert isinstance(grown, PairArms)
    return grown
