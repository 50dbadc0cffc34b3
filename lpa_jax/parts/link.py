"""The constants that the analysis of a generalised linear bandit takes from its link function."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar
from lpa_jax._nodes import Node
from lpa_jax.families import Family, as_family


class Link(Node):
    """A family's mean function m, on the range of `η = <A, Θ*>` that can occur.

    Attributes:
        family: As in `Samples`.
        least_slope: c, the least m' on that range.
        most_slope: k, the largest.
        noise: σ. For clicks and counts it is `√k`, which is 1/2 for clicks. Counts are not sub-Gaussian, so
            for them it is only the largest standard deviation.
        reward_bound: The largest `|m(η) − m(0)|`.

    Examples:
        >>> link = lpa.parts.Link.of("bernoulli", bound=np.log(9))
        >>> round(float(link.least_slope), 2), float(link.most_slope), float(link.noise)
        (0.09, 0.25, 0.5)
    """

    family: Family
    least_slope: Array
    most_slope: Array
    noise: Array
    reward_bound: Array

    @staticmethod
    def of(family: str, bound: Scalar, noise: Scalar | None = None) -> "Link":
        """The constants for `|η| ≤ bound`. Only Gaussian rewards need their `noise`."""
        family = as_family(family)
        if not family.noise_known and noise is None:
            raise ValueError("The link of Gaussian rewards needs noise; pass their standard deviation.")
        bound, noise = check.number("bound", bound), check.optional("noise", noise, positive=False)
        eta = jnp.stack([-bound, 0 * bound, bound])  # m' has its extremes at the ends, or at zero.
        slopes, means = family.slope(eta), family.mean(eta)
        return Link(
            family=family,
            least_slope=slopes.min(),
            most_slope=slopes.max(),
            noise=jnp.sqrt(slopes.max()) if family.noise_known else jnp.asarray(noise, eta.dtype),
            reward_bound=means[2] - means[1],
        )
