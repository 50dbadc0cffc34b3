"""How `estimate` and a study call an estimator, which may need more than the samples."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import Scalar
from lpa_jax._words import nearest
from lpa_jax.design.criteria import covariance, hardness
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.penalty import penalty_for_unit_noise
from lpa_jax.estimators.samples import Samples, count, takes_size
from lpa_jax.fitting.fit import fit
from lpa_jax.linalg.kernels import eigvalsh


class Known(NamedTuple):
    """The quantities of the instance that the paper's estimators take as known."""

    noise: Scalar
    reward_bound: Scalar


def call(function: Callable[..., Any], options: dict[str, Any], *args: Any, **defaults: Any) -> Any:
    """Call with `options`, and with those `defaults` that the function has a parameter for."""
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        valid = list(parameters)[len(args) :]
        for option in options.keys() - valid:
            hint = f"the nearest valid one is {nearest(option, valid)!r}" if valid else "it takes none"
            raise ValueError(f"unknown option {option!r}; {hint}.")
    wanted = open_parameters(function)
    return function(*args, **{**{k: v for k, v in defaults.items() if k in wanted}, **options})


def open_parameters(function: Callable[..., Any]) -> set[str]:
    """Its parameters, without those to which a `functools.partial` has given a value."""
    given = function.keywords if isinstance(function, functools.partial) else {}
    return inspect.signature(function).parameters.keys() - given.keys()


@dataclasses.dataclass(frozen=True)
class Caller:
    """The two ways to call a user's estimator. A built-in one overrides what it does otherwise."""

    function: Callable[..., Any]
    is_built_in: ClassVar[bool] = False
    needs_a_pilot: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "estimator")

    def takes(self, option: str) -> bool:
        return option in inspect.signature(self.function).parameters

    def told(self, key: Array, samples: Samples, options: dict[str, Any], known: Known, **more: Any) -> Any:
        """In a study: with those of `noise`, `reward_bound`, `pilot_error` and `more` that it takes."""
        defaults = {**known._asdict(), "pilot_error": known.reward_bound, **more}
        if takes_size(self.function):
            defaults["size"] = count(samples)
        return call(self.function, options, samples, **defaults)

    def on_data(self, key: Array, samples: Samples, options: dict[str, Any], noise: float | None) -> Any:
        """In `estimate`, where at most the `noise` is known. A first `fit` gives the rest."""
        first = fit(samples)
        bound = float(np.abs(first.predict(samples.arms)).max()) or float(np.abs(samples.response).max())
        known = Known(float(first.noise) if noise is None else noise, bound or 1.0)
        return self.told(key, samples, options, known)


class BuiltIn(Caller):
    """It measures the constants that it is not given."""

    is_built_in = True

    def on_data(self, key: Array, samples: Samples, options: dict[str, Any], noise: float | None) -> Any:
        return self.function(samples, **options, **({} if noise is None else {"noise": noise}))


class Sampler(BuiltIn):
    def told(self, key: Array, samples: Samples, options: dict[str, Any], known: Known, **more: Any) -> Any:
        return call(self.function, options, key, samples)


class Thresholded(BuiltIn):
    """A study may name a rule for its threshold."""

    def told(self, key: Array, samples: Samples, options: dict[str, Any], known: Known, **more: Any) -> Any:
        if isinstance(rule := options.get("threshold"), str):
            options = options | {"threshold": _figure_threshold(rule, samples, options.get("delta", 0.05))}
        return super().told(key, samples, options, known, **more)


class Penalised(BuiltIn):
    """Its penalty follows from the noise."""

    def takes(self, option: str) -> bool:
        return option == "noise" or super().takes(option)

    def told(self, key: Array, samples: Samples, options: dict[str, Any], known: Known, **more: Any) -> Any:
        return super().told(key, samples, options, known, penalty=default_penalty(samples, known), **more)

    def on_data(self, key: Array, samples: Samples, options: dict[str, Any], noise: float | None) -> Any:
        if noise is not None:
            options = options | {"penalty": check.number("noise", noise) * penalty_for_unit_noise(samples)}
        return self.function(samples, **options)


class Piloted(BuiltIn):
    """It needs a pilot that is independent of its samples."""

    needs_a_pilot = True

    def on_data(self, key: Array, samples: Samples, options: dict[str, Any], noise: float | None) -> Any:
        halves = np.array_split(np.asarray(jax.random.permutation(key, len(samples.index))), 2)
        early, late = (samples.replace(index=samples.index[h], response=samples.response[h]) for h in halves)
        return super().on_data(key, late, options | {"pilot": nuclear_least_squares(early).matrix}, noise)


def default_penalty(samples: Samples, known: Known) -> Array:
    """The paper's penalty.

    For clicks and counts it has no term for the mean rewards, since the likelihood's gradient at the truth
    has none.
    """
    (_, d1, d2), n = samples.arms.shape, count(samples)
    if not samples.family.noise_known:
        return theory.nuclear_penalty(n, d1, d2, **known._asdict())
    return known.noise / 2 * jnp.sqrt(n * math.log(d1 + d2))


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
