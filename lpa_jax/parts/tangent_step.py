"""One step of Newton's method on a tangent space, and the Gaussian that it leads to.

For Gaussian rewards the step is exact. The work is in units of the noise, and on a last coordinate for the
level of the rewards if that is free.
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


class Step(NamedTuple):
    """`N((theta, level), noise²·root rootᵀ)`. Without a free level, the root has no row for it."""

    theta: Array
    level: Array
    root: Array
    gram: Array
    """The precision of `theta` from the pulls alone."""
    whole: Array
    """Whether the step was taken at its full length."""


def newton_step(problem: Problem, theta: Array, level: Array) -> Step:
    def derivatives(data: Tally) -> tuple[Array, Array, Array | None]:
        weights, residuals = _working(data, theta, level)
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
        weights, residuals = _working(data, step.theta, step.level)
        return weights @ (residuals / problem.noise) ** 2

    between = problem.pulls.fold(problem.tangent, problem.family, of_tally)
    return between + problem.pulls.within / problem.noise / problem.noise


def _working(data: Tally, theta: Array, level: Array) -> tuple[Array, Array]:
    """The weights and the residuals of the least squares that stands for the likelihood at θ."""
    eta = data.values(theta[:, None])
    if not data.family.noise_known:
        return data.counts, data.means - level - eta
    working = data.linearised(eta)
    return working.counts, working.means - eta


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
