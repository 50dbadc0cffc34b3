"""An arm set with more arms."""

from typing import Any

import jax.numpy as jnp

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax.arms.sets import Arms, ArmSet, EntryArms, PairArms, as_arms, bilinear, entries


def with_arms(arms: ArmSet, more: Arms) -> ArmSet:
    more = as_arms(more)
    check.has_shape("arms", more, ("K", *arms.shape[1:]))
    return as_arms(jnp.concatenate([arms.dense(), more.dense().astype(arms.dtype)]))


def with_lines(arms: ArmSet, side: int, more: Any) -> PairArms:
    """With more rows (side 0) or columns (side 1)."""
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
