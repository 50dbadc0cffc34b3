"""The sizes of an arm and of a reward, which published formulas take to be one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import Scalar, compiled
from lpa_jax.arms.sets import Arms, ArmSet, as_arms


def squared_sizes(arms: ArmSet) -> Array:
    """Each arm's squared Frobenius norm."""
    return arms._squared().values(jnp.ones(arms.shape[1:], arms.dtype))


@compiled()
def _arm_unit(arms: ArmSet) -> tuple[Array, Array]:
    """The largest norm of an arm, and the unit that follows from it."""
    largest = jnp.sqrt(squared_sizes(arms).max())
    largest = jnp.where(largest == 0, 1, largest)
    decade = jnp.round(jnp.log10(largest))
    return largest, jnp.where(decade >= 0, 1, 10**decade)


class Units(NamedTuple):
    """The units in which a policy evaluates a default that was published for a problem of unit size.

    Attributes:
        arm_norm: The largest Frobenius norm of an arm.
        arm: One, or for smaller arms their largest norm, rounded to a power of ten. A ridge of `arm²` then
            does not swamp them. Larger arms keep the published constants: their features may differ widely
            in size, and a ridge that followed the largest would swamp the rest.
        reward: `max(σ, arm·S*/√r)`. A Θ* of unit Frobenius norm has a nuclear norm S* of at most √r.

    Examples:
        >>> units = lpa.parts.Units.of(0.002 * np.eye(4).reshape(4, 2, 2), noise=3.0, norm_bound=9000.0)
        >>> round(float(units.arm), 6), round(float(units.reward))
        (0.001, 9)
    """

    arm_norm: Array
    arm: Array
    reward: Array

    @staticmethod
    def of(
        arms: Arms, noise: Scalar = 0.0, norm_bound: Scalar = 0.0, rank: int = 1, reward: Scalar | None = None
    ) -> "Units":
        """The units of these arms, and of rewards with this σ, S* and r. A given `reward` unit is kept."""
        arms = as_arms(arms)
        largest, arm = _arm_unit(arms)
        reward = jnp.maximum(noise, arm * norm_bound / rank**0.5) if reward is None else reward
        return Units(largest, arm, jnp.asarray(reward, arms.dtype))
