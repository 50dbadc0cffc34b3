"""The Monte-Carlo mean of a loss of the samples, with unbiased derivatives.

For the discrete part of the samples, `∇E[L] = E[∇L + (L − b)·∇log P]`. Each seed's loss is multiplied by its
likelihood ratio, whose value is one. Differentiating that product gives the second term, and the
corresponding terms of every higher derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._indexing import look_up
from lpa_jax._jax import BLOCK_ELEMENTS, Scalar, replace, typed_key
from lpa_jax.arms.sets import Arms
from lpa_jax.arms.weights import ProductWeights, Weights, flat, normalised
from lpa_jax.estimators.samples import Samples
from lpa_jax.estimators.sampling import Experiment, checked_experiment, drawn, verified
from lpa_jax.families import GAUSSIAN


def expected(
    loss: Callable[[Samples], Any],
    key: Array,
    arms: Arms,
    weights: ArrayLike | ProductWeights,
    theta: ArrayLike,
    n: int,
    seeds: int,
    noise: Scalar = 1.0,
    *,
    distribution: Callable[..., Array] = jax.random.normal,
    family: str = "gaussian",
    continuous: bool = True,
) -> Any:
    """The mean of `loss(sample(...))` over the keys `jax.random.split(key, seeds)`.

    Its derivatives are unbiased in the arms, the weights, Θ and the noise, and in what `loss` closes over.
    The drawn arms, clicks and counts add their score function, with the mean loss of the other seeds as a
    baseline. Gaussian responses are differentiated as they are. An arm of weight zero is never drawn, so the
    derivative in that weight is NaN.

    Args:
        loss: A JAX function from `Samples` to a number, or to any pytree of arrays.
        key: Random key.
        arms: As in `sample`, like `weights`, `theta`, `n`, `noise`, `distribution` and `family`.
        seeds: How many sets of n samples to draw.
        continuous: Pass False if the loss jumps as a Gaussian response moves, as a choice of the best arm or
            of a rank does. Those responses then add their score function too, which has more variance. It
            needs normal noise of a positive size.

    Examples:
        >>> arms, rate = lpa.arms.entries(1, 1), lambda samples: samples.response.mean()
        >>> mean = lambda theta: lpa.expected(rate, key, arms, [1], theta, 20, 20_000, family="bernoulli")
        >>> round(float(jax.grad(mean)(np.zeros((1, 1)))[0, 0]), 2)  # the slope of the logistic function
        0.25
    """
    if not callable(loss):
        raise ValueError("loss must be a function of Samples.")
    experiment = checked_experiment(arms, weights, theta, n, noise, distribution=distribution, family=family)
    n, keys = check.whole("n", n), jax.random.split(typed_key(key), check.whole("seeds", seeds))
    by_score = experiment.family is not GAUSSIAN or not continuous
    if experiment.family is GAUSSIAN and not continuous:
        if distribution is not jax.random.normal:
            raise ValueError("continuous=False needs the density of the noise; leave out distribution.")
        experiment = experiment._replace(noise=check.number("noise", noise, positive=True))
    if check.concrete(experiment, key):
        verified(drawn(keys[0], experiment, n))

    def trial(key: Array) -> tuple[Any, Array]:
        samples = drawn(key, experiment, n)
        log_ratio = _log_ratio_of_arms(experiment.weights, samples.index)
        if by_score:
            samples = replace(samples, response=lax.stop_gradient(samples.response))
            log_ratio += _log_ratio_of_responses(experiment, samples)
        return jax.tree.map(jnp.asarray, loss(samples)), jnp.exp(log_ratio)

    at_once = max(1, BLOCK_ELEMENTS // (n + len(experiment.arms) * experiment.arms.dimension))
    if len(keys) <= at_once:
        losses, ratios = jax.vmap(trial)(keys)
    else:
        losses, ratios = lax.map(jax.checkpoint(trial), keys, batch_size=at_once)
    return jax.tree.map(lambda each: _mean(each, ratios), losses)


def _mean(losses: Array, ratios: Array) -> Array:
    losses = losses if jnp.issubdtype(losses.dtype, jnp.inexact) else losses.astype(ratios.dtype)
    mean, seeds = lax.stop_gradient(losses.mean(axis=0)), len(losses)
    others = mean + (mean - lax.stop_gradient(losses)) / (seeds - 1) if seeds > 1 else 0
    excess = (ratios - 1).astype(losses.real.dtype).reshape(seeds, *(1,) * mean.ndim)
    return jnp.mean(losses + excess * (losses - others), axis=0)


def _log_ratio_of_arms(weights: Weights, index: Array) -> Array:
    """The log likelihood ratio of the drawn arms.

    Its value is zero, and its derivative is the score function.
    """
    probabilities = flat(normalised(jax.tree.map(_undefined_at_zero, weights)))
    logs = jnp.log(jnp.where(probabilities > 0, probabilities, 1))
    return look_up(logs - lax.stop_gradient(logs), index).sum()


@jax.custom_jvp
def _undefined_at_zero(weights: Array) -> Array:
    return weights


@_undefined_at_zero.defjvp
def _undefined_at_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], tangents[0] * jnp.where(primals[0] > 0, 1, jnp.nan).astype(primals[0].dtype)


def _log_ratio_of_responses(experiment: Experiment, samples: Samples) -> Array:
    """The log likelihood ratio of the responses, with the value zero and the score as its derivative."""
    eta, family = look_up(experiment.arms.values(experiment.theta), samples.index), experiment.family
    if family is GAUSSIAN:
        logs = -(((samples.response - eta) / experiment.noise) ** 2) / 2 - jnp.log(experiment.noise)
        return jnp.sum(logs - lax.stop_gradient(logs))
    fixed = lax.stop_gradient(eta)
    return jnp.sum(
        (samples.response - family.mean(fixed)) * (eta - fixed) - family.divergence(fixed, eta - fixed)
    )
