"""The low-rank bandit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import Scalar, as_pytree, record
from lpa_jax.arms.sets import Arms, ArmSet, as_arms


@record
class Bandit:
    """Pulling arm A gives `<A, theta>` plus noise.

    Args:
        arms: The arm set.
        theta: The true matrix Θ*, shape (d1, d2). Policies never see it.
        noise: σ, the scale of the noise.
        distribution: Draws unit noise as `distribution(key, shape, dtype)`.
    """

    arms: ArmSet
    theta: Array
    noise: Array
    distribution: Partial

    def __init__(
        self,
        arms: Arms,
        theta: ArrayLike,
        noise: Scalar = 1.0,
        *,
        distribution: Callable[..., Array] = jax.random.normal,
    ) -> None:
        arms = as_arms(arms)
        theta = check.floats("theta", theta, arms.shape[1:], _host.check_spread)
        dtype = jnp.result_type(arms.dtype, theta.dtype)
        vars(self).update(
            arms=arms.astype(dtype),
            theta=theta.astype(dtype),
            noise=jnp.asarray(check.number("noise", noise), dtype),
            distribution=as_pytree(distribution),
        )
