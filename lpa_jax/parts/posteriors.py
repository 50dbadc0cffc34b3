"""Gaussian posteriors of `vec(Θ)` from a tally, on balanced arms, under the prior precision `priorᵀ prior`.

For Gaussian rewards, `prior` is in units of the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.units import squared_sizes
from lpa_jax.estimators.tally import Tally
from lpa_jax.linalg.vec import unvec
from lpa_jax.parts.regression import quick_inverse_root, ridge_mean, through_root
from lpa_jax.parts.tally import Tally as TallyOfPulls

_MAX_STEPS = 50
_SETTLED = 0.1
"""The change in the logarithm of noise over norm at which the scales count as learnt."""
_NOISE_PRIOR, _SCALE_PRIOR = 1.0, 0.25
"""The weights, in observations, of two priors: that the rewards' variance is all noise, and that it is all
signal.
"""
_LINK_PRIOR = 1.0
"""For clicks and counts, the weight of the prior that η has a standard deviation of one."""


class Gaussian(NamedTuple):
    """`N(mean, root rootᵀ)`."""

    mean: Array
    root: Array
    resolved: Array


def conjugate(evidence: Tally, prior: Array, start: Array) -> Gaussian:
    """The posterior for Gaussian rewards, with `root` in units of the noise."""
    root, floor_matters = quick_inverse_root(evidence.arms, evidence.counts, prior)
    return Gaussian(ridge_mean(evidence, prior, through_root(root), start), root, ~floor_matters)


class Level(NamedTuple):
    """A constant in every reward, with a flat prior. Raising it by one moves the mean of Θ by `−shift`."""

    mean: Array
    error: Array
    """Its standard deviation, in units of the noise."""
    shift: Array


def level_of(evidence: Tally, ones: Array, prior: Array, without: Gaussian) -> Level:
    """The posterior of the level, given the posterior of Θ `without` one.

    `ones` are the means for a level of one.
    """
    arms, inverse = evidence.arms, through_root(without.root)
    shift = ridge_mean(Tally(arms, evidence.counts, ones), prior, inverse, jnp.zeros_like(without.mean))
    rest = ones - arms.values(unvec(shift, arms.shape))
    residuals = evidence.means - arms.values(unvec(without.mean, arms.shape))
    # The precision is a sum of squares, in which nothing cancels.
    precision = evidence.counts @ rest**2 + jnp.sum((prior @ shift) ** 2)
    precision = jnp.where(precision > 0, precision, 1)
    weighted_sum = evidence.counts @ (rest * residuals) + (prior @ shift) @ (prior @ without.mean)
    return Level(weighted_sum / precision, lax.rsqrt(precision), shift)


def spans_a_constant(arms: ArmSet) -> Array:
    """Whether some Θ gives all of these balanced arms nearly the same value, as on the cells of a table."""
    ones, p = jnp.ones(len(arms), arms.dtype), arms.dimension
    slight_ridge = 0.01 * jnp.sqrt(squared_sizes(arms).sum() / p) * jnp.eye(p, dtype=arms.dtype)
    theta = conjugate(Tally(arms, ones, ones), slight_ridge, jnp.zeros(p, arms.dtype)).mean
    return jnp.mean((1 - arms.values(unvec(theta, arms.shape))) ** 2) < 0.1


class Scales(NamedTuple):
    level: Array
    noise: Array
    norm: Array
    """The expected Frobenius norm of Θ*."""


def reward_unit(mean: Array, variance: Array) -> Array:
    """The standard deviation of the rewards or, while they are all alike, their size."""
    return jnp.where(variance > 0, jnp.sqrt(variance), jnp.where(mean == 0, 1, jnp.abs(mean)))


def noise_from(squares: Array, degrees_of_freedom: Array) -> Array:
    """The noise that a squared error shows. Both are in the `reward_unit`."""
    return jnp.sqrt((squares + _NOISE_PRIOR) / (jnp.maximum(degrees_of_freedom, 0) + _NOISE_PRIOR))


def learn_scales(
    tally: TallyOfPulls,
    change: Array,
    arm_norm: Array,
    last: Scales,
    learnt: tuple[bool, bool] = (True, True),
) -> Scales:
    """MacKay's fixed point for the evidence of an isotropic prior on `change @ vec(Θ)`.

    `arm_norm` is the root-mean-square norm of the user's arms. `learnt` says whether the noise and the norm
    are learnt; one that is not stays as in `last`.
    """
    arms, ones, within = tally.arms, tally._ones, tally._within
    p, n = arms.dimension, tally.size.astype(arms.dtype)
    centre = (tally.counts * ones) @ tally.means / jnp.maximum(n, 1)
    variance = (within + tally.counts @ (tally.means - centre * ones) ** 2) / jnp.maximum(n - 1, 1)
    unit = reward_unit(centre, variance)
    evidence = Tally(arms, tally.counts, (tally.means - centre * ones) / unit)

    def update(carry: tuple[Scales, Array, int]) -> tuple[Scales, Array, int]:
        ratio = carry[0].noise / carry[0].norm
        prior = ratio * p**0.5 * change
        found = conjugate(evidence, prior, jnp.zeros(p, unit.dtype))
        level = level_of(evidence, ones, prior, found)
        theta = found.mean - level.mean * level.shift
        determined = (
            p - jnp.sum((prior @ found.root) ** 2) - jnp.sum((level.error * prior @ level.shift) ** 2)
        )
        determined = jnp.maximum(determined, 0)
        residuals = evidence.means - level.mean * ones - arms.values(unvec(theta, arms.shape))
        squares = within / unit / unit + tally.counts @ residuals**2
        noise = noise_from(squares, n - 1 - determined)
        norm = jnp.sqrt(
            p * (jnp.sum((change @ theta) ** 2) + _SCALE_PRIOR / arm_norm**2) / (determined + _SCALE_PRIOR)
        )
        noise, norm = noise if learnt[0] else last.noise / unit, norm if learnt[1] else last.norm / unit
        return Scales(level.mean, noise, norm), jnp.abs(jnp.log(noise / norm / ratio)), carry[2] + 1

    def unsettled(carry: tuple[Scales, Array, int]) -> Array:
        _, moved, steps = carry
        return (moved > _SETTLED) & (steps < _MAX_STEPS)

    found = lax.while_loop(unsettled, update, (last, jnp.full_like(unit, jnp.inf), 0))[0]
    return Scales(centre + unit * found.level, unit * found.noise, unit * found.norm)


def learn_norm(posterior: Gaussian, change: Array, arm_norm: Array, last: Array) -> Array:
    """One step of MacKay's iteration for clicks or counts, from the posterior under the `last` norm.

    A single response says little, so it starts from the belief that the arms' η vary by about one.
    """
    p = len(posterior.mean)
    determined = jnp.maximum(p - p * jnp.sum((change @ posterior.root / last) ** 2), 0)
    squares = jnp.sum((change @ posterior.mean) ** 2)
    return jnp.sqrt(p * (squares + _LINK_PRIOR / arm_norm**2) / (determined + _LINK_PRIOR))
