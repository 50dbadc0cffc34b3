"""What `posterior` returns."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled
from lpa_jax._nodes import Node
from lpa_jax.families import GAUSSIAN, Family
from lpa_jax.tables.draws import Draws, some_draws
from lpa_jax.tables.scales import Scales


class Posterior(Node):
    """What is known of every cell of a table.

    Attributes:
        matrix: The posterior mean, shape (d1, d2). For clicks and counts it is on the link scale, and it
            fades to the pooled rate where chance could have made the pattern. Intervals and draws still allow
            for differences that are too small to show.
        noise: The standard deviation of a measurement around its cell's mean, pooled over the cells. Where no
            cell is measured twice, it includes most of what is peculiar to single cells. Where rows or
            columns are on different scales, it is that of the smallest. For clicks and counts, that of one
            trial, as the rates imply.
        converged: Whether the chains agree: the split R̂ is below 1.1 for the typical cell. Until they do,
            they run on, for up to 63 times their first length. It is also false if the dtype cannot resolve
            the responses. The intervals of chains that disagree span them all.
        counts: How many measurements each cell has, shape (d1, d2).
        status: The cause of a false `converged`, as a `Status` code.

    Examples:
        >>> arms, seen = lpa.arms.entries(4, 5), np.arange(18)  # all but the last two cells
        >>> table = np.add.outer([0, 10, 20, 30], [0, 1, 2, 3, 9])
        >>> belief = lpa.posterior(key, lpa.Samples(arms, seen, table.ravel()[seen]))
        >>> low, high = belief.interval(measurement=True)
        >>> bool(low[3, 3] < 33 < high[3, 3]), belief.draw(key, 7).shape
        (True, (7, 4, 5))
    """

    matrix: Array
    noise: Array
    converged: Array
    counts: Array
    _draws: Draws
    _scales: Scales
    _variance: Array
    """The noise variance of a measurement, on the scale of the draws: of each cell, or a typical one."""
    _family: Family = GAUSSIAN
    status: Array | None = None

    def predict(self) -> Array:
        """Each cell's mean, shape (d1, d2): `matrix`, or for clicks and counts the rates that it gives."""
        return self._family.mean(self.matrix)

    def interval(self, level: Scalar = 0.95, measurement: bool = False) -> tuple[Array, Array]:
        """The low and high ends for each cell's mean or, with `measurement`, for a new measurement of it.

        They are the quantiles of a Gaussian with the posterior's mean and variance, on the link scale. For
        clicks and counts only the rates have intervals, since a measurement depends on its number of trials.
        """
        if measurement is not False and self._family.noise_known:
            raise ValueError("measurement does not apply to clicks and counts; leave it out, for the rates.")
        return _interval(self, check.number("level", level, positive=True, below=1), measurement)

    def draw(self, key: Array, n: int) -> Array:
        """n tables of means from the posterior, shape (n, d1, d2). Beyond the 400 kept, they repeat."""
        return self._family.mean(link_draws(self, key, check.whole("n", n))[0])


def draws_of(belief: Posterior) -> tuple[Draws, Array]:
    """The draws, and the variance of the noise on their scale."""
    return belief._draws, belief._variance


def comparable(belief: Posterior, table: Array) -> Array:
    """Map a table from the scale of the draws to one scale for all rows and columns, where cells compare."""
    level, unit = belief._scales
    common = jnp.where(unit.max() > 0, unit.min(), 1)
    return (level - level.ravel()[unit.argmin()]) / common + jnp.where(unit > 0, unit / common, 1) * table


@compiled(fast_compile=True)
def _interval(belief: Posterior, level: Array, measurement: bool) -> tuple[Array, Array]:
    draws, noise = draws_of(belief)
    mean, scales = draws.mean(), belief._scales
    sd = scales.unit * jnp.sqrt(draws.variance(mean) + measurement * noise)
    centre, half_width = (
        scales.level + scales.unit * mean,
        ndtri((1 + jnp.asarray(level, mean.dtype)) / 2) * sd,
    )
    low, high = (
        jnp.minimum(centre - half_width, belief.matrix),
        jnp.maximum(centre + half_width, belief.matrix),
    )
    return belief._family.mean(low), belief._family.mean(high)


@compiled("n", fast_compile=True)
def link_draws(belief: Posterior, key: Array, n: int) -> tuple[Array, Array]:
    """n tables on the scale of `matrix`, and each cell's unit."""
    tables = jax.vmap(belief._draws.table)(some_draws(key, belief._draws, n))
    return belief._scales.level + belief._scales.unit * tables, belief._scales.unit
