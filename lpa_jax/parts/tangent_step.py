"""One step of Newton's method on a tangent space, and the Gaussian that it leads to.

For Gaussian rewards the step is exact. The work is in units of the noise, and on a last coordinate for the
level of the rewards if that is free.

What an arm's η has outside the tangent space counts as noise that all its pulls share. So however often one
arm is pulled, it tells only so much about the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax._nodes import Node
from lpa_jax.estimators.tally import Tally
from lpa_jax.families import Family
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.vec import diagonal, equilibrated
from lpa_jax.parts.pair_pulls import PairPulls
from lpa_jax.parts.tangent import Tangent

_JITTER = 32
"""The rounding errors that are added to the diagonal, which keep the precision positive definite."""
_STANDARD_ERRORS = 4
"""What lies outside the tangent space counts only as far as it is this sure, since it costs exploration."""
_LONGEST_STEP = 2.0
"""For clicks and counts, the most that a step may move any η."""


class Problem(Node):
    """The pulls on one tangent space, under a prior."""

    pulls: PairPulls
    tangent: Tangent
    family: Family
    noise: Array
    prior: Array
    """Rows of least squares for the k coordinates, in units of the noise."""
    free_level: bool
    outside: Array
    """The variance of what an arm's η has outside the tangent space, in units of the noise."""


class Step(NamedTuple):
    """`N((theta, level), noise²·root rootᵀ)`. Without a free level, the root has no row for it."""

    theta: Array
    level: Array
    root: Array
    gram: Array
    """The precision of `theta` from the pulls alone."""
    whole: Array
    """Whether the step was taken at its full length."""


class Working(NamedTuple):
    """One number for each arm."""

    weights: Array
    residuals: Array
    on_tangent: Array
    """The share of an arm's posterior η that comes from the tangent space, and not from its own rewards."""


def newton_step(problem: Problem, theta: Array, level: Array) -> Step:
    def derivatives(data: Tally) -> tuple[Array, Array, Array | None]:
        weights, residuals, _ = working(data, theta, level, problem.outside)
        arms, excess = data.arms, weights * residuals
        gram, gradient = arms.gram(weights), arms.combine(excess)[:, 0]
        if not problem.free_level:
            return gram, gradient, None
        return (
            gram,
            jnp.append(gradient, excess.sum()),
            jnp.append(arms.combine(weights)[:, 0], weights.sum()),
        )

    gram, gradient, with_level = problem.pulls.fold(problem.tangent, problem.family, derivatives)
    k, prior = len(theta), problem.prior
    precision, gradient = gram + prior.T @ prior, gradient.at[:k].add(-prior.T @ (prior @ theta))
    if with_level is not None:
        precision = jnp.c_[jnp.r_[precision, with_level[None, :k]], with_level]
    root = _inverse_root(precision)
    step = root @ (root.T @ gradient)

    share = _share_to_take(problem, step) if problem.family.noise_known else jnp.ones((), theta.dtype)
    level += step[k] if problem.free_level else 0
    return Step(theta + share * step[:k], level, root, gram, share == 1)


def squared_error(problem: Problem, step: Step) -> Array:
    """The squared error of all the rewards after a step, in units of the noise."""

    def of_tally(data: Tally) -> Array:
        weights, residuals, _ = working(data, step.theta, step.level, problem.outside)
        return weights @ (residuals / problem.noise) ** 2

    between = problem.pulls.fold(problem.tangent, problem.family, of_tally)
    return between + problem.pulls.within / problem.noise / problem.noise


def measured_outside(problem: Problem, step: Step) -> Array:
    """A lower bound on `Problem.outside`, by a step of Fisher scoring. It is zero for a good fit."""
    k, covariance, unit = len(step.theta), step.root @ step.root.T, 1 + problem.outside

    def score_and_information(data: Tally) -> tuple[Array, Array]:
        weights, residuals, _ = working(data, step.theta, step.level, problem.outside)
        variances = data.arms.quadratic(covariance[:k, :k])
        if problem.free_level:
            variances += 2 * data.arms.values(covariance[:k, k:]) + covariance[k, k]
        # This is the precision with which each arm's mean is predicted by all the others.
        precisions = weights * jnp.clip(1 - weights * variances, 0, 1)
        squares = (weights * residuals / problem.noise) ** 2
        return unit * jnp.sum(squares - precisions), jnp.sum((unit * precisions) ** 2)

    score, information = problem.pulls.fold(problem.tangent, problem.family, score_and_information)
    change = unit * (score - _STANDARD_ERRORS * jnp.sqrt(2 * information)) / information
    return jnp.where(information > 0, jnp.maximum(problem.outside + change, 0), problem.outside)


def working(data: Tally, theta: Array, level: Array, outside: Array) -> Working:
    """The least squares that stands for the likelihood at θ."""
    eta = data.values(theta[:, None])
    if data.family.noise_known:
        data = data.linearised(eta)
    on_tangent = 1 / (1 + data.counts * outside)
    return Working(data.counts * on_tangent, data.means - level - eta, on_tangent)


def _share_to_take(problem: Problem, step: Array) -> Array:
    def longest(data: Tally) -> Array:
        return jnp.abs(data.values(step[:, None])).max()

    return jnp.minimum(
        _LONGEST_STEP / problem.pulls.fold(problem.tangent, problem.family, longest, jnp.maximum), 1
    )


def _inverse_root(precision: Array) -> Array:
    """A level that no reward has told anything of gets a unit precision."""
    squares = diagonal(precision)
    scale = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    jitter = jnp.where(squares > 0, _JITTER * jnp.finfo(scale.dtype).eps, 1)
    return cholesky_inverse_root(equilibrated(precision, scale) + jnp.diag(jitter)) / scale[:, None]
