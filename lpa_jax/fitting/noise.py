"""Each arm's own noise, from its scatter about a fit.

Few repeats say little of a variance, so each is moderated by empirical Bayes, as in Smyth's limma: first
those of arms with a like mean, then those of the rows and the columns of a grid of arms, and then those of
single arms. Where the scatter differs by no more than chance, all arms keep one variance.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import one_hot
from jax.scipy.special import digamma

from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.evidence import ENOUGH_REPEATS

_Z_UNEVEN = 1.0
"""Variances count as equal until their spread is this many standard deviations above that of chance."""
_BAND_EDGES = -1, 0, 1, 2
"""The fitted values that part the arms into bands, in standard deviations from their mean."""
_CLEARLY_UNEVEN = 0.5
"""A coefficient of variation that the moderated variances of even noise seldom reach."""
_LEAST_FREEDOM = 0.25
_LEAST_RATIO = 1e-6
"""No variance is taken to be smaller than this share of the mean one."""


class Groups(NamedTuple):
    """A partition of the arms."""

    summed: Callable[[Array], Array]
    """From a value for each arm to each group's sum."""
    by_arm: Callable[[Array], Array]
    """From a value for each group to that of each arm's group."""


def groups_of(arms: ArmSet, values: Array) -> Iterator[Groups]:
    """The ways in which arms with these fitted `values` may share a level of noise, from the coarsest on."""
    edges = values.mean() + values.std() * jnp.asarray(_BAND_EDGES, values.dtype)
    bands = one_hot(jnp.sum(values[:, None] > edges, axis=1), len(edges) + 1, dtype=values.dtype)
    yield Groups(lambda x: x @ bands, lambda x: bands @ x)
    if len(grid := arms._grid) == 2:
        rows, columns = grid
        yield Groups(lambda x: x.reshape(grid).sum(axis=1), lambda x: jnp.repeat(x, columns))
        yield Groups(lambda x: x.reshape(grid).sum(axis=0), lambda x: jnp.tile(x, rows))
    yield Groups(lambda x: x, lambda x: x)


class ArmNoise(NamedTuple):
    variances: Array
    widening: Array
    """The factor on each that allows for the error of its own estimate, as Student's t does."""


def arm_noise(arms: ArmSet, values: Array, squares: Array, freedom: Array) -> ArmNoise:
    """Each arm's variance, from its fitted value, and its sum of `squares` on these degrees of `freedom`."""
    variances, doubt = jnp.ones_like(squares), jnp.zeros_like(squares)
    for summed, by_arm in groups_of(arms, values):
        ratios, degrees = _moderated(summed(squares / variances), summed(freedom))
        variances, doubt = variances * by_arm(ratios), doubt + by_arm(1 / degrees)
    variances *= nonzero(jnp.sum(squares / variances) / nonzero(freedom.sum()))
    return ArmNoise(variances, student_factor(1 / doubt))


def no_quieter_than_seen(noise: ArmNoise, squares: Array, freedom: Array) -> ArmNoise:
    """Under clearly uneven Gaussian noise, raise each arm's variance to that of its own repeats.

    Moderation makes the noisiest arms look quieter than they are, and their intervals too narrow.
    """
    is_uneven = noise.variances.std() > _CLEARLY_UNEVEN * noise.variances.mean()
    own = jnp.where(is_uneven & (freedom >= ENOUGH_REPEATS), squares / nonzero(freedom), 0)
    return noise._replace(variances=jnp.maximum(noise.variances, own))


def _moderated(squares: Array, freedom: Array) -> tuple[Array, Array]:
    """The groups' relative variances under an inverse-gamma prior, and the degrees of freedom of each.

    The prior matches the mean and the spread of the log variances.
    """
    used = freedom > _LEAST_FREEDOM
    degrees, mean = jnp.where(used, freedom, 1), nonzero(squares.sum() / nonzero(freedom.sum()))
    logs = jnp.log(jnp.maximum(squares / (mean * degrees), _LEAST_RATIO)) - _mean_log(degrees)
    centre, spread = spread_beyond_chance(logs, used / (2 / degrees + 3 / degrees**2))
    # The log of a χ² with ν degrees of freedom has a variance near 2/ν + 3/ν². This is its inverse.
    prior = (1 + jnp.sqrt(1 + 3 * spread)) / nonzero(spread)
    ratios = (prior * jnp.exp(centre + _mean_log(prior)) + squares / mean) / (prior + freedom)
    return jnp.where(spread > 0, ratios, 1), jnp.where(spread > 0, prior + freedom, jnp.inf)


def spread_beyond_chance(estimates: Array, precisions: Array) -> tuple[Array, Array]:
    """The mean of some true values and their variance, from estimates of them: DerSimonian and Laird's."""
    total, groups = nonzero(precisions.sum()), jnp.sum(precisions > 0).astype(estimates.dtype)
    centre = jnp.sum(precisions * estimates) / total
    beyond = jnp.sum(precisions * (estimates - centre) ** 2) - (groups - 1) - _Z_UNEVEN * jnp.sqrt(4 * groups)
    return centre, jnp.maximum(beyond, 0) / nonzero(total - jnp.sum(precisions**2) / total)


def _mean_log(degrees: Array) -> Array:
    """The mean of log(χ²/ν)."""
    return digamma(degrees / 2) - jnp.log(degrees / 2)


def student_factor(degrees: Array) -> Array:
    """The squared ratio of Student's 97.5% quantile to the Gaussian one: within 2%, from one degree on."""
    inverse = 1 / jnp.maximum(degrees, 0.5)
    return jnp.exp(2.5 * inverse + 1.25 * inverse**2)
