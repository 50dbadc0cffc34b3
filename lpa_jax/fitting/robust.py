"""The Student-t loss for `fit`, by reweighted least squares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, zeros_in_shape_of
from lpa_jax.estimators.samples import Samples, counted

Outcome = TypeVar("Outcome", bound=Any)
"""A fit with a `matrix`, whose values times its `unit` are the fitted responses."""

_PASSES = 8
_HALF_WEIGHT_RESIDUAL = 3.5
"""The residual that gets half weight, in median absolute residuals: 95% efficiency under Gaussian noise."""
_MAX_SHARE_AT_AN_END = 0.1
"""The share of the responses at their lowest or highest value from which the noise counts as one-sided."""


@compiled()
def _piled_up(samples: Samples) -> Array:
    """Whether many responses, from several arms, equal the lowest or the highest one.

    False if all are equal.
    """
    live, response = counted(samples), samples.response
    ends = jnp.stack([response.min(where=live, initial=jnp.inf), response.max(where=live, initial=-jnp.inf)])
    piles = live & (response == ends[:, None])
    first = samples.index[piles.argmax(axis=1)]
    shared = jnp.any(piles & (samples.index != first[:, None]), axis=1)
    return (ends[0] < ends[1]) & jnp.any(
        shared & (piles.sum(axis=1) >= jnp.maximum(_MAX_SHARE_AT_AN_END * live.sum(), 3))
    )


def check_suitable(samples: Samples) -> None:
    if check.concrete(piled := _piled_up(samples)) and piled:
        raise ValueError(
            "A robust fit would take the signal for outliers: a tenth or more of the responses sit at one "
            "end of their range, as clicks and sparse counts do. Leave out robust."
        )


def iterate(weighted_fit: Callable[[Array, Array], Outcome], samples: Samples) -> Outcome:
    """Repeat `weighted_fit(response, importance)`, and return its last result.

    The last pass is unweighted, on pseudo-responses `fitted + ψ(residual)/E[ψ']`. Least squares on them is a
    Newton step on the loss, and its rank, noise level and standard errors are those of the robust estimate.
    """
    response, live = jnp.where(_piled_up(samples), jnp.nan, samples.response), counted(samples)

    def one_pass(i: Array, carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        fitted, last = carry[0], i == _PASSES - 1
        weight = _student_weights(response - fitted, live)
        slope = jnp.mean(weight * (2 * weight - 1), where=live)
        pseudo = fitted + weight * (response - fitted) / slope
        outcome = weighted_fit(jnp.where(last, pseudo, response), jnp.where(last, 1, weight))
        return outcome.unit * samples.arms.values(outcome.matrix)[samples.index], outcome

    start = jnp.full_like(response, _quantile(response, live, 0.5))
    return lax.fori_loop(0, _PASSES, one_pass, (start, zeros_in_shape_of(weighted_fit, response, response)))[
        1
    ]


def _student_weights(residual: Array, live: Array) -> Array:
    size = jnp.abs(residual)
    # The median is zero where most responses repeat a value; the upper quartile then sets the scale.
    scale = jnp.maximum(_quantile(size, live, 0.5), _quantile(size, live, 0.75) / 4)
    scale = _HALF_WEIGHT_RESIDUAL * jnp.where(
        scale > 0, scale, jnp.mean(size, where=live) + jnp.finfo(size.dtype).tiny
    )
    return 1 / (1 + jnp.minimum(size / scale, 1e12) ** 2)


def _quantile(values: Array, live: Array, level: float) -> Array:
    return jnp.sort(jnp.where(live, values, jnp.inf))[(level * (live.sum() - 1)).astype(jnp.int32)]
