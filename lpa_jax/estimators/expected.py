"""The Monte-Carlo mean of a loss of the samples, with unbiased derivatives.

With the samples held fixed, `∇E[L] = E[∇L + (L − b)·∇log P]`. Each seed's loss is multiplied by its
likelihood ratio, whose value is one. Differentiating that product gives the second term, and the
corresponding terms of every higher derivative. The loss may jump as the samples move, but the first term
misses a jump whose place moves with anything else that the loss reads.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._compiler import is_untraced
from lpa_jax._indexing import look_up
from lpa_jax._jax import BLOCK_ELEMENTS, Scalar, typed_key
from lpa_jax.arms.sets import Arms
from lpa_jax.arms.weights import ProductWeights, Weights, flat, normalised, rescaled
from lpa_jax.estimators.discrete import call_refusing_derivatives, call_refusing_jumps, refusing_derivatives
from lpa_jax.estimators.samples import Samples
from lpa_jax.estimators.sampling import Experiment, checked_experiment, drawn, verified
from lpa_jax.linalg.refusals import with_slope

_MIN_NOISE_IN_ROUNDING_ERRORS = 32
"""With less noise than this, a response's rounding would bias its score function."""
_REMEDIES = "Pass continuous=True if the loss is continuous, or else use lpa.finite_difference."
_LOSS_JUMPS = (
    "loss compares or rounds a number that depends both on the responses and on something that is being "
    "differentiated: samples.arms, samples.weights or an array that it closes over. It may jump there, and a "
    f"derivative would miss that. {_REMEDIES}"
)
_NO_DENSITY = (
    "For a loss that may jump, a derivative in arms, theta, noise or distribution needs normal noise of a "
    f"positive size. {_REMEDIES}"
)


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
    continuous: bool = False,
) -> Any:
    """The mean of `loss(sample(...))` over the keys `jax.random.split(key, seeds)`.

    Its derivatives are unbiased in the arms, the weights, Θ and the noise, and in what `loss` closes over.
    The loss may jump as the samples change, as a choice of the best arm or of a rank does. The drawn arms and
    their responses add their score function, with the mean loss of the other seeds as a baseline.

    That cannot cover two kinds of derivative, which raise a `ValueError`. One moves Gaussian responses whose
    noise is zero or not normal. The other moves the place at which the loss jumps in Gaussian responses, as
    `samples.weights` moves an estimator's threshold. The derivative is NaN in a weight of zero, and through
    responses whose noise is a traced zero or is lost in their rounding.

    Args:
        loss: A JAX function from `Samples` to a number, or to any pytree of arrays.
        key: Random key.
        arms: As in `sample`, like `weights`, `theta`, `n`, `noise`, `distribution` and `family`.
        seeds: How many sets of n samples to draw.
        continuous: Pass True to say that the loss never jumps as a real number in it moves. Its comparisons
            are then accepted, and Gaussian responses are differentiated as they are, which has far less
            variance and takes any noise.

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
    by_score = experiment.family.discrete or not continuous
    if by_score and not _has_density(experiment):
        experiment, by_score = _refusing_to_move_responses(experiment), False
    if not experiment.family.discrete and not continuous and not is_untraced():
        loss = functools.partial(_loss_refusing_jumps, loss)
    if check.concrete(experiment, key):
        verified(drawn(keys[0], experiment, n))

    def trial(key: Array) -> tuple[Any, Array]:
        samples = drawn(key, experiment, n)
        log_ratio = _log_ratio_of_arms(experiment.weights, samples.index)
        if by_score:
            samples = samples.replace(response=lax.stop_gradient(samples.response))
            log_ratio += _log_ratio_of_responses(experiment, samples)
        return jax.tree.map(jnp.asarray, loss(samples)), jnp.exp(log_ratio)

    at_once = max(1, BLOCK_ELEMENTS // (n + len(experiment.arms) * experiment.arms.dimension))
    if len(keys) <= at_once:
        losses, ratios = jax.vmap(trial)(keys)
    else:
        losses, ratios = lax.map(jax.checkpoint(trial), keys, batch_size=at_once)
    return jax.tree.map(lambda each: _mean(each, ratios), losses)


def _loss_refusing_jumps(loss: Callable[[Samples], Any], samples: Samples) -> Any:
    """The score function covers the jumps that the responses make, and none that anything else moves."""
    return call_refusing_jumps(lambda y: loss(samples.replace(response=y)), samples.response, _LOSS_JUMPS)


def _has_density(experiment: Experiment) -> bool:
    """Whether the responses have a known density, or known chances."""
    is_exact = check.concrete(experiment.noise) and experiment.noise == 0
    return experiment.family.discrete or (experiment.has_normal_noise and not is_exact)


def _refusing_to_move_responses(experiment: Experiment) -> Experiment:
    """The same experiment, with a derivative only in its weights, which needs no density."""
    arms, theta, noise = refusing_derivatives(
        (experiment.arms, experiment.theta, experiment.noise), _NO_DENSITY
    )
    distribution = experiment.distribution
    if not experiment.has_normal_noise:
        distribution = Partial(_noise_without_derivative, distribution)
    return experiment._replace(arms=arms, theta=theta, noise=noise, distribution=distribution)


def _noise_without_derivative(distribution: Callable[..., Array], *arguments: Any) -> Array:
    """Draw the noise, and refuse a derivative in anything that the distribution binds or closes over."""
    return call_refusing_derivatives(lambda: distribution(*arguments), _NO_DENSITY)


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
    probabilities = flat(normalised(jax.tree.map(lambda w: _defined_where(w, w > 0), rescaled(weights))))
    logs = jnp.log(jnp.where(probabilities > 0, probabilities, 1))
    return look_up(logs - lax.stop_gradient(logs), index).sum()


def _defined_where(value: Array, is_defined: Array) -> Array:
    """The same value, with a derivative of NaN where `is_defined` is false."""
    return with_slope(value, value, jnp.where(is_defined, 1, jnp.nan).astype(value.dtype))


def _log_ratio_of_responses(experiment: Experiment, samples: Samples) -> Array:
    """The log likelihood ratio of the responses, with the value zero and the score as its derivative."""
    eta, family = look_up(experiment.arms.values(experiment.theta), samples.index), experiment.family
    if not family.discrete:
        return _log_ratio_of_normals(samples.response, eta, jnp.asarray(experiment.noise, eta.dtype))
    fixed = lax.stop_gradient(eta)
    step = eta - fixed
    return jnp.sum(family.residual(samples.response, fixed) * step - family.divergence(fixed, step))


def _log_ratio_of_normals(response: Array, eta: Array, noise: Array) -> Array:
    rounding = jnp.finfo(eta.dtype).eps * jnp.abs(eta).max()
    is_resolved = noise > _MIN_NOISE_IN_ROUNDING_ERRORS * rounding
    # Where the noise is too small, a stand-in keeps the value at zero and the other derivatives right.
    residual = response - _defined_where(eta, is_resolved)
    noise = _defined_where(noise, is_resolved) + jnp.where(is_resolved, 0, 1)
    logs = -((residual / noise) ** 2) / 2 - jnp.log(noise)
    return jnp.sum(logs - lax.stop_gradient(logs))
