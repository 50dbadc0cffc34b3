"""A fit at the rank that it chose, before any allowance for the directions that it dropped."""

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import where
from lpa_jax._nodes import Node
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.status import Status

_Z_LEVEL = 2.0
"""A table's level replaces the zero matrix once it is this many standard errors from zero."""


class Cut(Node):
    """In balanced coordinates, and in the unit of its `data`."""

    data: Evidence
    """What was fitted. For a robust fit, that is its pseudo-responses."""
    factors: tuple[Array, Array]
    """`U S` and V, with zeros past the rank. In a subspace, the coefficients and a one."""
    rank: Array
    parameters: Array
    """Their effective number."""
    variance: Array
    """σ², as the search over ranks found it."""
    shrunk: Array
    status: Array
    is_level: Array
    """Whether it is only a table's common level."""
    penalised: Array | None = None
    """In a subspace, the minimum under a stiff penalty for the rank, at which derivatives are taken."""

    @property
    def matrix(self) -> Array:
        return self.factors[0] @ self.factors[1].T

    @property
    def directions(self) -> Array:
        """How many pairs of singular vectors were fitted."""
        return jnp.where(self.is_level, 0, self.rank)


def void_if_shrunk(cut: Cut) -> Cut:
    """NaN in place of a cut that was to be least squares, if its samples turned out not to span."""
    left, right = cut.factors
    void = cut.replace(
        factors=(jnp.full_like(left, jnp.nan), right),
        rank=jnp.zeros_like(cut.rank),
        status=jnp.full_like(cut.status, Status.NOT_FINITE),
    )
    return where(cut.shrunk, void, cut)


def or_the_level(cut: Cut) -> Cut:
    """A table's common level, unless the cut beats it by Akaike's criterion and one standard deviation."""
    data, (left, right) = cut.data, cut.factors
    flat = jnp.full_like(data.means, data.level)
    step = jnp.where(data.measured, cut.matrix.ravel() - flat, 0)
    gain = 2 * (data.excess(flat) @ step - data.counts @ data.family.divergence(flat, step)) / cut.variance
    as_good = gain <= 2 * jnp.maximum(cut.parameters - 1, 0) + jnp.sqrt(2 * jnp.abs(gain))

    first, root = jnp.zeros_like(right).at[:, 0].set(1), len(right) ** 0.5
    level = cut.replace(
        factors=(jnp.zeros_like(left).at[:, 0].set(data.level * root), first / root),
        rank=(data.level != 0).astype(cut.rank.dtype),
        parameters=jnp.ones_like(cut.parameters),
        status=jnp.where(cut.status == Status.MAX_STEPS, 0, cut.status),
        is_level=jnp.bool_(True),
    )
    return where(jnp.where(cut.rank > 0, as_good, gain < -(_Z_LEVEL**2)), level, cut)
