"""Giving back to an estimate what the cut to a rank dropped, as far as the samples show it.

The dropped part is modelled as a matrix of independent entries in balanced coordinates. Its best estimate is
then a ridge regression of the cut's residuals. As for Paule and Mandel, the ridge is the one at which the
penalised misfit is about what noise alone would leave. All of it is differentiable.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from lpa_jax._jax import only_if
from lpa_jax.estimators.tally import Tally, nonzero
from lpa_jax.fitting.coordinates import Metric
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.factors import with_jitter
from lpa_jax.linalg.kernels import cholesky_inverse_root, solve_definite
from lpa_jax.linalg.vec import unvec, vec

_F_SHOWN = 1.7
"""The residuals show a dropped part once their F statistic is above this."""
_LEAST_Z, _MOST_Z = 1.0, 2.0
"""The log of that threshold is kept between these many standard deviations above its mean under noise."""
_SHARE_IF_FEW = 0.9
"""How far the estimate moves towards least squares if the cut dropped next to no parameters."""
_FEW = 0.4
"""That share falls to zero where the dropped parameters are this fraction of the kept ones."""
_SHARE_PER_WEAKNESS = 4.0
"""What is added to the share for each unit of weakness, which is one for a direction at the threshold."""
_LEAST_FREEDOM = 0.05
_NEWTON_STEPS, _MAX_CG_STEPS = 5, 100


class Split(NamedTuple):
    """A cut's misfit, split into a dropped part and noise."""

    free_step: Array
    """From the cut to least squares over all matrices."""
    least: Array
    """The misfit there."""
    gain: Array
    """How far that is below the cut's."""
    dropped: Array
    """How many directions the samples see, beside the cut's parameters."""
    shown: Array
    """Whether the gain is beyond chance."""
    to_leave: Array
    """If so, how much of it is noise."""
    variance: Array
    """σ², from the scatter that is left once the dropped part is given back."""
    freedom: Array
    """Its degrees of freedom."""


def unconstrained(residuals: Tally) -> tuple[Array, Array]:
    """The step of least squares over all matrices, and how many directions the samples see.

    Structured arms are taken to see as many as they could.
    """
    arms = residuals.arms
    most = jnp.minimum(residuals.measured.sum(), arms.dimension).astype(residuals.means.dtype)
    if not arms._has_dense_gram:
        return _ridge_solver(residuals, None)(1.0, 0.0), most
    gram, score = arms.gram(residuals.counts), arms.combine(residuals.sums)
    root = cholesky_inverse_root(with_jitter(gram))
    seen = jnp.round(lax.stop_gradient(jnp.sum(root * (gram @ root))))
    return unvec(root @ (vec(score) @ root), score.shape), jnp.minimum(seen, most)


def split_misfit(data: Evidence, residuals: Tally, parameters: Array) -> Split:
    """Split the misfit of a cut with this many `parameters`, which leaves these `residuals`."""
    free_step, dimension = unconstrained(residuals)
    n, within = data.n.astype(free_step.dtype), data.within.sum()
    least = residuals.misfit(free_step)[0]
    gain = residuals.misfit(jnp.zeros_like(free_step))[0] - least
    dropped, spare = jnp.maximum(dimension - parameters, 0), n - dimension

    # The gain is set against the noise that no matrix explains.
    if data.family.noise_known:
        noise, doubt, testable = jnp.ones_like(gain), jnp.zeros_like(gain), dropped > 0.5
    else:
        rounding = n * (8 * jnp.finfo(n.dtype).eps) ** 2
        noise, doubt = (within + least) / nonzero(spare) + rounding, 1 / nonzero(spare)
        testable = (dropped > 0.5) & (spare > 0)
    by_chance = nonzero(dropped) * noise
    deviation = jnp.sqrt(2 * doubt + 2 / nonzero(dropped))
    log_f = doubt + jnp.clip(math.log(_F_SHOWN), _LEAST_Z * deviation, _MOST_Z * deviation)
    threshold = by_chance * jnp.exp(log_f)
    shown = testable & (gain > threshold)
    # The misfit to leave falls from the threshold to James and Stein's, so the estimate has no jump.
    shown_gain, by_stein = jnp.where(shown, gain, 1), jnp.maximum(by_chance - 2 * noise, by_chance / 2)
    to_leave = jnp.where(shown, jnp.maximum(by_stein, threshold * (threshold / shown_gain) ** 2), 1)

    share = 1 - to_leave / shown_gain
    freedom = n - parameters - share * dropped
    freedom *= freedom > _LEAST_FREEDOM
    variance = (within + least + (1 - share) ** 2 * jnp.maximum(gain, 0)) / nonzero(freedom)
    variance = jnp.where(freedom > 0, variance, jnp.nan)
    return Split(free_step, least, gain, dropped, shown, to_leave, variance, freedom)


def dropped_part(residuals: Tally, split: Split, metric: Metric) -> Array:
    """What to add to the cut."""
    ridge_step = functools.partial(_ridge_step, residuals, metric, split.least, split.to_leave, split.shown)
    return only_if(split.shown, ridge_step, jnp.zeros(residuals.arms.shape[1:], split.least.dtype))


def with_the_unshown(part: Array, split: Split, parameters: Array, weakness: Array) -> Array:
    """Move the dropped `part` towards least squares, where that is cheap beside the cut's `parameters`.

    A test of very few directions misses even a large part, while their noise adds little to the error. And a
    spectrum seldom ends right at the threshold, so the cut's `weakness` speaks for more of them.
    """
    ratio = split.dropped / nonzero(parameters)
    for_few = _SHARE_IF_FEW * jnp.maximum(1 - ratio / _FEW, 0)
    for_weakness = _SHARE_PER_WEAKNESS * weakness * jnp.maximum(1 - ratio, 0)
    return part + jnp.minimum(for_few + for_weakness, 1) * (split.free_step - part)


def _ridge_step(residuals: Tally, metric: Metric, least: Array, to_leave: Array, shown: Array) -> Array:
    """The ridge regression whose penalised misfit is `to_leave` above the `least`.

    Newton's method finds the prior variance. The reciprocal of that excess is nearly linear in it.
    """
    solve = _ridge_solver(residuals, metric)

    def improve(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        prior = last[0]
        direction = solve(prior, 1.0)
        size = jnp.vdot(direction, _in_metric(metric, direction))
        excess = residuals.misfit(prior * direction)[0] + prior * size - least
        change = excess * (excess / to_leave - 1) / nonzero(size)
        return jnp.where(shown, jnp.maximum(prior + change, 0), 0), prior * direction

    start = jnp.zeros_like(least), jnp.zeros(residuals.arms.shape[1:], least.dtype)
    return lax.fori_loop(0, _NEWTON_STEPS + 1, improve, start)[1]


def _ridge_solver(residuals: Tally, metric: Metric) -> Callable[..., Array]:
    """The function of a and b that gives `(a·H + b·metric)⁻¹ score`, for the residuals' curvature H."""
    arms = residuals.arms
    score = arms.combine(residuals.sums)
    if arms._is_table:
        return lambda a, b: score / nonzero(a * arms.combine(residuals.counts) + b)

    if not arms._has_dense_gram:

        def by_conjugate_gradients(a: Array, b: Array) -> Array:
            def normal(matrix: Array) -> Array:
                return a * residuals.hessian(matrix) + b * _in_metric(metric, matrix)

            return cg(normal, score, maxiter=_MAX_CG_STEPS)[0]

        return by_conjugate_gradients

    gram, penalty = arms.gram(residuals.counts), 0 if metric is None else jnp.kron(metric[1], metric[0])

    def by_cholesky(a: Array, b: Array) -> Array:
        solved = solve_definite(with_jitter(a * gram + b * penalty), vec(score)[:, None])
        return unvec(solved[:, 0], score.shape)

    return by_cholesky


def _in_metric(metric: Metric, matrix: Array) -> Array:
    return matrix if metric is None else metric[0] @ matrix @ metric[1]
