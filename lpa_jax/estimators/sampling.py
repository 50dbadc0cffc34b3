"""Simulated measurements: arms drawn from a design, and their noisy responses."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host, _random
from lpa_jax._indexing import look_up
from lpa_jax._jax import Scalar, as_pytree, compiled
from lpa_jax.arms.alias import alias_tables, draw_from_table
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.subspaces import as_matrix
from lpa_jax.arms.weights import ProductWeights, Weights, as_weights, draw, rescaled
from lpa_jax.estimators.discrete import USE_EXPECTED, call_refusing_jumps, refusing_derivatives
from lpa_jax.estimators.samples import Samples
from lpa_jax.families import Family, as_family, refuse_noise, unit_noise
from lpa_jax.linalg.grouping import one_by_one

_SAMPLES_IN_CACHE = 8192
"""A CPU draws seeds in groups of about this many samples in all, which fit in its cache."""
_NOISE_JUMPS = (
    "distribution compares or rounds a number that is being differentiated, so its noise may jump, and a "
    "derivative would miss that. Use lpa.finite_difference, or hold the number fixed with lax.stop_gradient."
)


def sample(
    key: Array,
    arms: Arms,
    weights: ArrayLike | ProductWeights,
    theta: ArrayLike,
    n: int,
    noise: Scalar = 1.0,
    *,
    distribution: Callable[..., Array] = jax.random.normal,
    family: str = "gaussian",
) -> Samples:
    """Draw n arms from `weights` and measure each with noise.

    The drawn arms, clicks and counts are discrete. A derivative through them raises a `ValueError`; use
    `expected` or `finite_difference`.

    Args:
        key: Random key.
        arms: The arm set.
        weights: The design to draw from. Only the proportions matter.
        theta: The true matrix, shape (d1, d2). If the arms have a subspace, it must lie there.
        n: The number of measurements.
        noise: σ, the scale of the noise.
        distribution: Draws unit noise as `distribution(key, shape, dtype)`.
        family: As in `Samples`. Only "gaussian" takes `noise` and `distribution`.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> lpa.sample(key, arms, [0, 0, 0, 0, 0, 1], theta, n=2, noise=0).response.tolist()
        [4.0, 4.0]
    """
    given = checked_experiment(arms, weights, theta, n, noise, distribution=distribution, family=family)
    refusal = (
        f"sample has no derivative in weights, since the arms that it draws are discrete. {USE_EXPECTED}"
    )
    given = given._replace(weights=refusing_derivatives(given.weights, refusal))
    if given.family.discrete:
        refusal = f"sample has no derivative in arms or theta, since {given.family} responses are discrete."
        given = refusing_derivatives(given, f"{refusal} {USE_EXPECTED}")
    return verified(drawn(key, given, check.whole("n", n)))


class Experiment(NamedTuple):
    """The checked arguments of `sample`."""

    arms: ArmSet
    weights: Weights
    theta: Array
    noise: Scalar
    distribution: Any
    family: Family

    @property
    def has_normal_noise(self) -> bool:
        is_normal = self.distribution.func is jax.random.normal and not self.distribution.keywords
        return is_normal and not self.family.noise_known


def checked_experiment(
    arms: Arms, weights: Any, theta: ArrayLike, n: int, noise: Scalar, *, distribution: Any, family: str
) -> Experiment:
    arms, family = as_arms(arms), as_family(family)
    refuse_noise(family, noise, distribution)
    theta = as_matrix("theta", theta, arms, _host.check_variation)
    if check.concrete(n) and n == 0:
        raise ValueError("n is 0, which gives no samples; ask for at least one.")
    return Experiment(
        arms, as_weights(arms, weights), theta, check.number("noise", noise), as_pytree(distribution), family
    )


def verified(samples: Samples) -> Samples:
    if check.concrete(samples.response) and np.isnan(np.asarray(samples.response)[0]):
        too_many = " Or a mean count exceeds 2^30." if samples.family.has_exposure else ""
        raise ValueError(
            f"<A, theta> is a small difference of large terms, which {samples.response.dtype} cannot "
            f"resolve; centre the features, or use float64.{too_many}"
        )
    return samples


@compiled("n", fast_compile=True)
def drawn(key: Array, experiment: Experiment, n: int) -> Samples:
    arms, weights, theta, noise, distribution, family = experiment
    weights = rescaled(weights)
    eta, tables = arms.values(theta), alias_tables(weights)
    valid = jnp.all(jnp.array([w.sum() > 0 for w in jax.tree.leaves(weights)]))
    valid &= value_rounding(arms, theta) <= 0.01 * jnp.maximum(jnp.abs(eta).max(), noise)
    means = jnp.where(valid, family.signed_mean(eta), jnp.nan)
    arm_key, noise_key = jax.random.split(key)

    # Plain normal noise comes from the same pass as the arms. Any other randomness is added afterwards.
    index, response = one_by_one(
        functools.partial(_measure, n=n, columns=arms._row_length),
        _random.stream_key(key),
        tables,
        None if tables else draw(arm_key, weights, n),
        means,
        noise if experiment.has_normal_noise else None,
        lanes=max(1, _SAMPLES_IN_CACHE // n),
    )
    if family.noise_known:
        response = family.respond(family.draws(noise_key, (n,), eta.dtype), response)
        response = jnp.where(valid & jnp.all(family.possible(response)), response, jnp.nan)
    elif not experiment.has_normal_noise:
        draw_noise = functools.partial(unit_noise, distribution, shape=(n,), dtype=eta.dtype)
        response += (noise * call_refusing_jumps(draw_noise, noise_key, _NOISE_JUMPS)).astype(eta.dtype)
    # The constructor checks every sample that it is given, and these need no check.
    described = Samples(arms, index[:1], response[:1], weights, family=family)
    return described.replace(index=index, response=response)


def _measure(
    key: Array, tables: list[Array], index: Any, means: Array, noise: Array | None, n: int, columns: int
) -> tuple[Array, Array]:
    """Draw the arms from the alias tables, unless `index` gives them.

    Returns them, and their means plus any noise.
    """
    for_noise = 0 if noise is None else _random.words_for_a_normal(means.dtype)
    words = _random.words(key, len(tables) + for_noise, n)
    if tables:
        picks = list(map(draw_from_table, tables, words))
        index = picks[0] if len(picks) == 1 else picks[0] * columns + picks[1]
    expected = look_up(means, index)
    if noise is None:
        return index, expected
    errors = noise * _random.normal(words[len(tables) :], means.dtype)
    return index, expected + errors.astype(means.dtype)


def value_rounding(arms: ArmSet, theta: Array) -> Array:
    """The largest rounding error to expect in `arms.values(theta)`."""
    arms, theta = arms._real(), arms._to_real(theta)
    return jnp.finfo(arms.dtype).eps * jax.tree.map(jnp.abs, arms).values(jnp.abs(theta)).max()
