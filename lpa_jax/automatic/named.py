"""The built-in estimators by name, and calling one with the quantities that the paper assumes known."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax import theory
from lpa_jax._jax import Scalar
from lpa_jax._words import nearest
from lpa_jax.design.criteria import covariance, hardness
from lpa_jax.estimators.gl_lowpopart import gl_lowpopart
from lpa_jax.estimators.least_squares import least_squares
from lpa_jax.estimators.lowpopart import lowpopart, warm_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.samples import Samples, count, takes_size
from lpa_jax.fitting.fit import fit
from lpa_jax.linalg.kernels import eigvalsh
from lpa_jax.tables.posterior import posterior

ESTIMATORS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (
        fit,
        posterior,
        gl_lowpopart,
        lowpopart,
        warm_lowpopart,
        nuclear_least_squares,
        least_squares,
    )
}


class Known(NamedTuple):
    """The quantities of the instance that the paper's estimators take as known."""

    noise: Scalar
    reward_bound: Scalar


def built_in(name: str, kind: str, known: dict[str, Any]) -> Any:
    if name not in known:
        raise ValueError(
            f"There is no {kind} {name!r}; the nearest is {nearest(name, known)!r}. "
            "Name your own as module:function."
        )
    return known[name]


def call(function: Callable[..., Any], options: dict[str, Any], *args: Any, **defaults: Any) -> Any:
    """Call with `options`, and with those `defaults` that the function has a parameter for."""
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        valid = list(parameters)[len(args) :]
        for option in options.keys() - valid:
            hint = f"the nearest valid one is {nearest(option, valid)!r}" if valid else "it takes none"
            raise ValueError(f"unknown option {option!r}; {hint}.")
    return function(*args, **{**{k: v for k, v in defaults.items() if k in parameters}, **options})


def default_penalty(samples: Samples, known: Known) -> Array:
    """The paper's penalty.

    For clicks and counts it has no term for the mean rewards, since the likelihood's gradient at the truth
    has none.
    """
    (_, d1, d2), n = samples.arms.shape, count(samples)
    if not samples.family.noise_known:
        return theory.nuclear_penalty(n, d1, d2, **known._asdict())
    return known.noise / 2 * jnp.sqrt(n * math.log(d1 + d2))


def run_estimator(
    key: Array,
    estimator: Callable[..., Any],
    options: dict[str, Any],
    samples: Samples,
    known: Known,
    **more: Any,
) -> Any:
    """Call an estimator with those of `noise`, `reward_bound`, `pilot_error` and `more` that it takes."""
    if estimator is posterior:
        return call(estimator, options, key, samples)
    defaults = {**known._asdict(), "pilot_error": known.reward_bound, **more}
    if takes_size(estimator):
        defaults["size"] = count(samples)
    if estimator is nuclear_least_squares:
        defaults["penalty"] = default_penalty(samples, known)
    if estimator in (lowpopart, warm_lowpopart) and isinstance(rule := options.get("threshold"), str):
        options = {**options, "threshold": _figure_threshold(rule, samples, options.get("delta", 0.05))}
    return call(estimator, options, samples, **defaults)


def _figure_threshold(rule: str, samples: Samples, delta: float) -> Array:
    """The threshold behind the published Figure 2, which is not the printed one."""
    arms, weights = samples.arms, samples.weights
    assert weights is not None
    _, d1, d2 = arms.shape
    if rule == "figure":
        level = hardness(arms, weights)
    elif rule == "figure-cmin":
        level = (d1 + d2) / eigvalsh(covariance(arms, weights))[d1 * d2 - arms._unknowns]
    else:
        raise ValueError(f'threshold must be a number, "figure" or "figure-cmin", not {rule!r}.')
    return jnp.sqrt(2 * level * jnp.log((d1 + d2) / delta) / count(samples))
