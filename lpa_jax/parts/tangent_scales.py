"""Learn the noise and the norm of Θ* from a step on a tangent space."""

import jax.numpy as jnp
from jax import Array

from lpa_jax.parts.belief import Learning
from lpa_jax.parts.posteriors import Scales, noise_from, reward_unit
from lpa_jax.parts.tally import Tally
from lpa_jax.parts.tangent_step import Problem, Step, squared_error


def learn_scales(
    problem: Problem, step: Step, determined: Array, rewards: Tally, learning: Learning, last: Scales
) -> Scales:
    """`determined` is the effective number of coordinates. `rewards` has all pulls as those of one arm."""
    n, scales = rewards.size.astype(last.norm.dtype), last
    unit = reward_unit(rewards.means[0], rewards._within / jnp.maximum(n - 1, 1))
    if learning.noise:
        squares = squared_error(problem, step) * (problem.noise / unit) ** 2
        scales = scales._replace(noise=unit * noise_from(squares, n - 1 - determined))
    if learning.norm:
        # If the rewards' variance were all signal, the norm would be this. It counts for one reward.
        arm_norm = jnp.where(learning.arm_norm > 0, learning.arm_norm, 1)
        p = problem.pulls.balance.arms.dimension
        all_signal = p**0.5 * (1 if problem.family.noise_known else unit) / arm_norm
        shown = _norm_shown(problem, step, determined, last.norm)
        scales = scales._replace(norm=jnp.hypot(shown, all_signal / jnp.sqrt(n + 1)))
    return scales


def _norm_shown(problem: Problem, step: Step, determined: Array, unit: Array) -> Array:
    """The length of θ without its shrinkage, if the undetermined directions are as large as the others.

    The length alone would confirm itself: a fit to a few arms is short, and a small norm explores no others.
    """
    direction = step.theta / jnp.abs(step.theta).max()
    from_prior, from_pulls = jnp.sum((problem.prior @ direction) ** 2), direction @ step.gram @ direction
    length = unit * jnp.linalg.norm(problem.tangent.change @ (step.theta / unit))
    unshrunk = jnp.nan_to_num(length * (1 + from_prior / from_pulls), posinf=0)
    return unshrunk * jnp.sqrt(len(step.theta) / jnp.maximum(determined, 1))
