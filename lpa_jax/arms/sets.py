"""Making arm sets from what a user gives."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax.arms.dense import DenseArms
from lpa_jax.arms.interface import USE_STRUCTURED_ARMS, ArmSet
from lpa_jax.arms.pairs import BilinearArms, EntryArms, PairArms, bilinear, entries

__all__ = [
    "ArmSet",
    "Arms",
    "BilinearArms",
    "DenseArms",
    "EntryArms",
    "PairArms",
    "as_arms",
    "bilinear",
    "entries",
    "same_arms",
]

Arms: TypeAlias = ArmSet | ArrayLike


def as_arms(arms: Arms) -> ArmSet:
    """An `ArmSet` as it is, or a (K, d1, d2) array checked and wrapped as one.

    Examples:
        >>> lpa.arms.as_arms(np.ones((5, 2, 3))).dimension
        6
    """
    if isinstance(arms, ArmSet):
        return arms
    if len(shape := getattr(arms, "shape", ())) == 3:
        check.fits_in_memory(
            f"A dense arm set of shape {shape}", 3 * int(np.prod(shape)), np.float32, USE_STRUCTURED_ARMS
        )
    return DenseArms(check.floats("arms", arms, ("K", "d1", "d2"), _host.check_features).mT)


def same_arms(one: ArmSet, other: ArmSet) -> bool:
    """Whether two concrete sets of one shape hold the same matrices in the same order, rounding aside."""
    probe = np.random.default_rng(0).normal(size=one.shape[1:])
    sizes = [
        np.abs(np.asarray(jax.tree.map(jnp.abs, arms).combine(jnp.ones(len(arms), arms.dtype))))
        for arms in (one, other)
    ]
    # This makes small features count as much as large ones.
    probe /= np.where(sizes[0] + sizes[1] > 0, sizes[0] + sizes[1], 1)
    first, second = (np.asarray(arms.values(jnp.asarray(probe, arms.dtype))) for arms in (one, other))
    terms = np.asarray(jax.tree.map(jnp.abs, one).values(jnp.abs(probe).astype(one.dtype)))
    eps = max(np.finfo(arms.dtype).eps for arms in (one, other))
    return bool(np.all(np.abs(first - second) <= 16 * eps * terms))
