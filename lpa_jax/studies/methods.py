"""From a method's name and options to an estimator or a policy, built in or the user's own."""

import hashlib
import importlib
import inspect
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import policies, theory
from lpa_jax._jax import Scalar
from lpa_jax.bandits.environment import Bandit
from lpa_jax.bandits.protocol import Policy, as_policy
from lpa_jax.bandits.simulation import check_family
from lpa_jax.design.criteria import covariance, hardness
from lpa_jax.estimators.gl_lowpopart import gl_lowpopart
from lpa_jax.estimators.lowpopart import lowpopart, warm_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.samples import Samples, count
from lpa_jax.families import GAUSSIAN
from lpa_jax.fitting.fit import fit
from lpa_jax.linalg.kernels import eigvalsh, singular_values
from lpa_jax.studies.description import nearest
from lpa_jax.tables.posterior import posterior

ESTIMATORS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (fit, posterior, gl_lowpopart, lowpopart, warm_lowpopart, nuclear_least_squares)
}

_CRITERIA = {policies.lpa_etc: "B", policies.lpa_estr: "B", policies.nuc_etc: "E", policies.low_estr: "E"}
_STATIC = ("rank", "max_rank", "max_steps", "robust", "printed", "warm", "replay", "learn")
"""The options of built-in methods that shape the program, and so are not traced."""


class Known(NamedTuple):
    """What the paper's estimators are told about the instance."""

    noise: Scalar
    reward_bound: Scalar


def resolve(name: str, kind: str, folder: Path) -> Any:
    """A built-in "estimator" or "policy", or any `module:function`, sought first in `folder`."""
    if ":" not in name:
        known = ESTIMATORS if kind == "estimator" else {n: getattr(policies, n) for n in policies.__all__}
        if name not in known:
            raise ValueError(
                f"There is no {kind} {name!r}; the nearest is {nearest(name, known)!r}. "
                "Name your own as module:function."
            )
        return known[name]
    module, _, attribute = name.partition(":")
    sys.path[:0] = [place for place in (str(folder.resolve()), str(Path.cwd())) if place not in sys.path]
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the user's module may raise anything
        raise ValueError(f"Cannot load the {kind} {name!r}: {type(error).__name__}: {error}") from error


def source_digest(name: str) -> str:
    """A digest of the module behind a user's method, so that an edit counts as a changed study."""
    path = getattr(sys.modules[name.partition(":")[0]], "__file__", None)
    return hashlib.sha256(Path(path).read_bytes() if path else b"").hexdigest()


def call(function: Callable[..., Any], options: dict[str, Any], *args: Any, **defaults: Any) -> Any:
    """Call with `options`, and with those `defaults` that the function has a parameter for."""
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        valid = list(parameters)[len(args) :]
        for option in options.keys() - valid:
            hint = f"the nearest valid one is {nearest(option, valid)!r}" if valid else "it takes none"
            raise ValueError(f"unknown option {option!r}; {hint}.")
    return function(*args, **{**{k: v for k, v in defaults.items() if k in parameters}, **options})


def make_policy(factory: Any, options: dict[str, Any], rank: int, bandit: Bandit) -> Policy:
    """A factory gets what the paper assumes known, if it has a parameter for it. A policy stands as it is."""
    if hasattr(factory, "select"):
        return as_policy(factory)
    spectrum = singular_values(bandit.theta)
    known: dict[str, Any] = {
        "rank": rank,
        "noise": bandit.noise,
        "norm_bound": spectrum.sum(),
        "singular_bound": spectrum[rank - 1],
        "reward_bound": jnp.maximum(spectrum.sum(), jnp.abs(bandit.arms.values(bandit.theta)).max()),
    }
    takes_family = "family" in inspect.signature(factory).parameters
    known["family"] = options.get("family", bandit.family) if takes_family else GAUSSIAN
    if known["family"] != bandit.family:  # it takes clicks or counts for plain numbers
        known |= known_of(bandit)._asdict()
    if options.get("learn") and factory in (policies.linear_thompson, policies.lowrank_thompson):
        known = {"rank": rank}
    policy = as_policy(call(factory, options, **known))
    check_family(policy, bandit)
    return policy


def design_of(factory: Any, options: dict[str, Any]) -> tuple[str, float] | None:
    """The criterion and the tolerance of the design that a built-in policy explores from, if it has one."""
    if factory not in _CRITERIA:
        return None
    return _CRITERIA[factory], options.get("tol", inspect.signature(factory).parameters["tol"].default)


def known_of(bandit: Bandit) -> Known:
    eta = bandit.arms.values(bandit.theta)
    noise = bandit.noise if bandit.family is GAUSSIAN else jnp.sqrt(bandit.family.slope(eta).max())
    return Known(noise, jnp.abs(bandit.family.mean(eta)).max())


def default_penalty(samples: Samples, known: Known) -> Array:
    """The published one. A likelihood's gradient at the truth has no term from the mean rewards."""
    (_, d1, d2), n = samples.arms.shape, count(samples)
    if samples.family is GAUSSIAN:
        return theory.nuclear_penalty(n, d1, d2, **known._asdict())
    return known.noise / 2 * jnp.sqrt(n * math.log(d1 + d2))


def estimate(
    key: Array, estimator: Callable[..., Any], options: dict[str, Any], samples: Samples, known: Known
) -> Any:
    """Run an estimator. It gets `noise`, `reward_bound` and `pilot_error` if it has those parameters."""
    if estimator is posterior:
        return call(estimator, options, key, samples)
    defaults = {**known._asdict(), "pilot_error": known.reward_bound}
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
        level = (d1 + d2) / eigvalsh(covariance(arms, weights))[0]
    else:
        raise ValueError(f'threshold must be a number, "figure" or "figure-cmin", not {rule!r}.')
    return jnp.sqrt(2 * level * jnp.log((d1 + d2) / delta) / count(samples))


def check_options(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Refuse a built-in method's bad numbers now. Once they are traced, they could only give NaN."""
    if function not in ESTIMATORS.values():
        call(function, {name: value for name, value in options.items() if not _is_rule(name, value)})
        return
    for name, value in options.items():
        if name == "delta":
            check.failure_rate(value)
        elif is_number(name, value):
            check.number(name, value, positive=name == "tol")


def _is_rule(name: str, value: Any) -> bool:
    return name == "exploration" and isinstance(value, str)


def is_number(name: str, value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and name not in _STATIC


def matrix_of(result: Any, shape: tuple[int, ...]) -> Array:
    """The matrix in what an estimator returned."""
    matrix = getattr(result, "matrix", result)
    if getattr(matrix, "shape", None) != shape:
        raise ValueError(
            f"the estimator must return an array of shape {shape}, or a record with it as `matrix`."
        )
    return matrix
