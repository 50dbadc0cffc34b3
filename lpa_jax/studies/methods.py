"""From a method's name and options to an estimator or a policy, built in or the user's own."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from lpa_jax import _checks as check
from lpa_jax import policies
from lpa_jax.automatic.named import ESTIMATORS, Known, built_in, call
from lpa_jax.bandits.bandit import Bandit
from lpa_jax.bandits.factories import policy_from
from lpa_jax.bandits.protocol import Policy, as_policy
from lpa_jax.bandits.recipe import recipe_of
from lpa_jax.families import GAUSSIAN
from lpa_jax.linalg.hermitian import any_singular_values
from lpa_jax.parts.exploration import TOL
from lpa_jax.studies import own_code

POLICIES = {name: getattr(policies, name) for name in policies.__all__}
_STATIC = ("rank", "max_rank", "max_steps", "net_size", "robust", "printed", "warm", "replay", "learn")
"""The options of built-in methods that shape the program, and so are not traced."""
TOLD = ("noise", "norm_bound", "singular_bound", "reward_bound", "link_bound")
"""The numbers that a policy gets from its instance, in place of its defaults."""


def resolve(name: str, kind: str, folder: Path) -> Any:
    """A built-in "estimator" or "policy", or any `module:function`, sought first in `folder`."""
    if ":" in name:
        return own_code.load(name, kind, folder)
    return built_in(name, kind, ESTIMATORS if kind == "estimator" else POLICIES)


def parameters_of(function: Any) -> set[str]:
    """The names of a factory's parameters. A ready-made `Policy` has none."""
    return set() if hasattr(function, "select") else set(inspect.signature(function).parameters)


def make_policy(factory: Any, options: dict[str, Any], rank: int, bandit: Bandit, **parts: Any) -> Policy:
    """Build a policy, passing the quantities that the paper assumes known.

    A ready-made `Policy` is used as it is.

    `parts` are a design, its `tol` or an estimator. The factory gets them too, or else the frame inside it.
    """
    if hasattr(factory, "select"):
        return as_policy(factory)
    largest = jnp.abs(bandit.arms.values(bandit.theta)).max()
    spectrum, takes = any_singular_values(bandit.theta), parameters_of(factory)
    known: dict[str, Any] = {
        "rank": rank,
        "noise": bandit.noise.max(),
        "norm_bound": spectrum.sum(),
        "singular_bound": spectrum[rank - 1],
        "reward_bound": jnp.maximum(spectrum.sum(), largest),
        "link_bound": largest,
        "family": options.get("family", bandit.family) if "family" in takes else GAUSSIAN,
    }
    if known["family"] != bandit.family:  # This policy treats clicks or counts as Gaussian rewards.
        known |= known_of(bandit)._asdict()
    if options.get("learn") and factory in (policies.linear_thompson, policies.lowrank_thompson):
        known = {"rank": rank, "family": known["family"]}
    if takes & {"design", "estimator"}:
        return as_policy(call(factory, options, **known, **parts))
    return with_parts(as_policy(call(factory, options, **known)), **parts)


def with_parts(policy: Policy, **parts: Any) -> Policy:
    recipe = recipe_of(policy)
    return policy_from(recipe.with_parts(**parts)) if parts and recipe is not None else policy


def frame_arguments(factory: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments that a built-in policy passes to its frame, if it has one.

    This also checks its options.
    """
    recipe = recipe_of(call(factory, {k: v for k, v in options.items() if not is_rule(k, v)}))
    assert recipe is not None
    arguments = recipe.innermost()[0]
    return {**arguments, "tol": arguments["tol"] or TOL} if "design" in arguments else {}


def known_of(bandit: Bandit) -> Known:
    eta = bandit.arms.values(bandit.theta)
    noise = bandit.noise.max() if bandit.family is GAUSSIAN else jnp.sqrt(bandit.family.slope(eta).max())
    return Known(noise, jnp.abs(bandit.family.mean(eta)).max())


def check_options(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Refuse a built-in estimator's bad numbers now. Once they are traced, they could only give NaN."""
    for name, value in options.items() if function in ESTIMATORS.values() else ():
        if name == "delta":
            check.failure_rate(value)
        elif is_number(name, value):
            check.number(name, value, positive=name == "tol")


def is_rule(name: str, value: Any) -> bool:
    return name == "exploration" and isinstance(value, str)


def is_number(name: str, value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and name not in _STATIC
