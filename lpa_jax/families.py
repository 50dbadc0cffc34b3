"""Response families. A response has the mean `m(η)`, where `η = <A, Θ*>`, and the variance `m'(η)`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._random import THREEFRY, fine_uniform, signed_uniform, stream_key

_RARE_COUNT, _MOST_RARE_EVENTS = 2**-10, 5
"""Below this mean, counts are drawn by inversion, and more events than this have a chance below 2⁻⁶⁴.

JAX's method has 23 random bits in any dtype, which give the chance of an event only to within 1e-7.
"""
_LARGE_COUNT = 2**11
"""Above this mean, counts are drawn by an expansion.

JAX's rejection test, in float32, loses its digits there.
"""


@jax.tree_util.register_static
class Family(str):
    """A family's name, with what the rest of the package needs to know of it."""

    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    """The derivative m' of the mean function, which is also the variance."""
    signed_mean: Callable[[Array], Array]
    """The mean, except that a click rate p above a half is given as p − 1, which keeps its digits."""
    link: Callable[[Array], Array]
    """The inverse of m."""
    divergence: Callable[[Array, Array], Array]
    """`(η, step)`: the expected log-likelihood that one response loses, if its η is taken for `η + step`."""
    noise_known: bool
    """Whether the mean sets the variance, as for clicks and counts. Otherwise σ² is unknown."""
    discrete: bool
    """Whether a response moves only in jumps, so that a draw has no derivative in its mean."""
    bounded: bool
    """Whether each trial is either an event or a miss, so that a rate is at most one."""
    has_exposure: bool
    """Whether the trials are an exposure in any unit, which shifts every η alike."""

    # Only clicks and counts have the rest. A Gaussian response is any number, and its noise is the user's.
    variance: Callable[[Any], Any]
    """The variance of one trial, from its mean. Like the next, it also takes NumPy arrays."""
    sample_variance: Callable[[Any, Any], Any]
    """`(mean, trials)`: an unbiased estimate of that variance, from the mean of so many trials."""
    draws: Callable[[Array, tuple[int, ...], Any], Array]
    """`(key, shape, dtype)`: random draws for so many responses, made before their means are known."""
    respond: Callable[[Array, Array], Array]
    """`(draws, mean) -> response`, for a mean that is plain or signed."""
    residual: Callable[[Array, Array], Array]
    """`(response, η)`: the response less its mean, which is also the log-likelihood's derivative in η."""
    possible: Callable[[Any], Any]
    """For each response, whether the family can produce it."""
    responses: str
    """The possible responses, in words, for messages."""

    def __reduce__(self) -> tuple[Any, ...]:
        return as_family, (str(self),)


def _family(name: str, **parts: Any) -> Family:
    family = Family(name)
    vars(family).update(parts)
    return family


def _logistic_divergence(eta: Array, step: Array) -> Array:
    """The Bernoulli divergence, computed from the rarer outcome so that rates near one lose no digit."""
    rare, step = jax.nn.sigmoid(-jnp.abs(eta)), jnp.where(eta > 0, -step, step)
    far = jax.nn.softplus(step - jnp.abs(eta)) - jax.nn.softplus(-jnp.abs(eta))
    return jnp.where(step < 1, jnp.log1p(rare * jnp.expm1(jnp.minimum(step, 1))), far) - rare * step


def _signed_rate(eta: Array) -> Array:
    rare = jax.nn.sigmoid(-jnp.abs(eta))
    # A certain click must stay below zero, since zero stands for none.
    return jnp.where(eta > 0, -jnp.maximum(rare, jnp.finfo(rare.dtype).tiny), rare)


def _clicks(uniform: Array, rate: Array) -> Array:
    """Whether U < p, for a `signed_uniform` and a plain or signed rate, compared in the form that U has."""
    from_zero, from_one = jnp.where(rate < 0, 1, rate), jnp.where(rate < 0, rate, rate - 1)
    return (uniform < jnp.where(uniform > 0, from_zero, from_one)) + 0 * rate


def _count_keys(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """`jax.random.poisson` takes only Threefry keys."""
    return jax.random.split(jax.random.wrap_key_data(stream_key(key), impl=THREEFRY), shape)


def _rare_count(uniform: Array, mean: Array) -> Array:
    """The number of k ≥ 1 for which a uniform number is below the chance of at least k events."""
    count = at_least = jnp.zeros_like(mean)
    for k in range(_MOST_RARE_EVENTS, 0, -1):
        at_least += jnp.exp(-mean) * mean**k / math.factorial(k)
        count += uniform < at_least
    return count


def _large_count(z: Array, mean: Array) -> Array:
    """The Cornish-Fisher expansion of the quantile at a standard normal z. It errs by O(1/mean)."""
    sd = jnp.sqrt(jnp.maximum(mean, _LARGE_COUNT))
    excess = sd * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * sd)
    return jnp.floor(mean) + jnp.floor(mean % 1 + excess)


def _count(key: Array, mean: Array) -> Array:
    high, low = jax.random.key_data(key)  # A key that was split from another is 64 random bits.
    rare = _rare_count(fine_uniform(high, low, mean.dtype), mean)
    usual = jax.random.poisson(key, jnp.where(mean < _LARGE_COUNT, mean, 0)).astype(mean.dtype)
    large = _large_count(jax.random.normal(key, (), mean.dtype), mean)
    return jnp.where(mean < _RARE_COUNT, rare, jnp.where(mean < _LARGE_COUNT, usual, large))


def _counts(keys: Array, mean: Array) -> Array:
    counts = jax.vmap(_count)(keys.reshape(-1), mean.ravel()).reshape(mean.shape)
    return jnp.where(mean < 2**30, counts, jnp.nan)


GAUSSIAN = _family(
    "gaussian",
    mean=lambda eta: eta,
    slope=jnp.ones_like,
    signed_mean=lambda eta: eta,
    link=lambda mean: mean,
    divergence=lambda eta, step: step**2 / 2,
    noise_known=False,
    discrete=False,
    bounded=False,
    has_exposure=False,
)
BERNOULLI = _family(
    "bernoulli",
    mean=jax.nn.sigmoid,
    slope=lambda eta: jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta),
    signed_mean=_signed_rate,
    link=jax.scipy.special.logit,
    divergence=_logistic_divergence,
    noise_known=True,
    discrete=True,
    bounded=True,
    has_exposure=False,
    variance=lambda rate: rate * (1 - rate),
    sample_variance=lambda rate, trials: rate * (1 - rate) * trials / (trials - 1).clip(min=1),
    draws=signed_uniform,
    respond=_clicks,
    residual=lambda y, eta: y * jax.nn.sigmoid(-eta) - (1 - y) * jax.nn.sigmoid(eta),
    possible=lambda y: (y == 0) | (y == 1),
    responses="0 or 1",
)
POISSON = _family(
    "poisson",
    mean=jnp.exp,
    slope=jnp.exp,
    signed_mean=jnp.exp,
    link=jnp.log,
    divergence=lambda eta, step: jnp.exp(eta) * (jnp.expm1(step) - step),
    noise_known=True,
    discrete=True,
    bounded=False,
    has_exposure=True,
    variance=lambda rate: rate,
    sample_variance=lambda rate, trials: rate,
    draws=_count_keys,
    respond=_counts,
    residual=lambda y, eta: y - jnp.exp(eta),
    possible=lambda y: (y >= 0) & (y % 1 == 0),
    responses="whole numbers from 0",
)
_FAMILIES = {str(family): family for family in (GAUSSIAN, BERNOULLI, POISSON)}


def as_family(name: str) -> Family:
    if not isinstance(name, str) or name not in _FAMILIES:
        raise ValueError(f'family must be "gaussian", "bernoulli" or "poisson", not {name!r}.')
    return _FAMILIES[name]


def possible_responses(family: Family, name: str, values: Any) -> Any:
    """Whether the family can produce all these responses.

    Concrete ones that it cannot produce raise an error.
    """
    if not family.discrete:
        return True
    if not check.concrete(values):
        return jnp.all(family.possible(jnp.asarray(values)))
    values = _host.array(name, values).astype(float).ravel()
    if not (good := family.possible(values)).all():
        at = int(np.argmin(good))
        raise ValueError(
            f"{name}[{at}] is {values[at]:g}, but the {family} family gives only {family.responses}; "
            "correct it, or choose another family."
        )
    return True


def refuse_noise(family: Family, noise: Any, distribution: Any = jax.random.normal) -> None:
    if family.noise_known and (
        (np.ndim(noise) or (check.concrete(noise) and noise != 1)) or distribution is not jax.random.normal
    ):
        raise ValueError(f"The mean sets the noise of the {family} family; leave out noise and distribution.")


def unit_noise(distribution: Callable[..., Array], key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Noise from the user's `distribution`. One of another shape would broadcast, and repeat its draws."""
    noise = jnp.asarray(distribution(key, shape, dtype))
    if noise.shape != shape:
        raise ValueError(
            f"distribution was asked for the shape {shape}, and returned {noise.shape}; pass its second "
            "argument on, as in jax.random.laplace(key, shape, dtype)."
        )
    return check.real("The noise from distribution", noise).astype(dtype)


def require_gaussian(family: Family, method: str, alternative: str) -> None:
    if family.noise_known:
        raise ValueError(f"{method} does not support the {family} family; use {alternative}.")
