"""From a method's name and options to an estimator or a policy, built in or the user's own."""

import inspect
from collections.abc import Callable
from typing import Any

from lpa_jax import _checks as check
from lpa_jax import policies
from lpa_jax.automatic.calling import Known, call, open_parameters
from lpa_jax.automatic.named import ESTIMATORS, built_in, caller_of
from lpa_jax.bandits.bandit import Bandit
from lpa_jax.bandits.constants import TOLD
from lpa_jax.bandits.policy import Policy, as_policy, with_recipe
from lpa_jax.bandits.telling import constants_of, with_constants
from lpa_jax.families import as_family
from lpa_jax.parts.frame import Frame
from lpa_jax.studies.description import PROBLEMS_RANK

POLICIES = {name: getattr(policies, name) for name in policies.__all__}
_STATIC = (
    "rank",
    "max_rank",
    "max_steps",
    "net_size",
    "robust",
    "printed",
    "warm",
    "replay",
    "learn",
    "factored",
)
"""The options of built-in methods that shape the program, and so are not traced."""


def built_in_method(name: str, kind: str) -> Any:
    """The "estimator" or the "policy" of this name."""
    return built_in(name, kind, ESTIMATORS if kind == "estimator" else POLICIES)


def parameters_of(function: Any) -> set[str]:
    """The names of a factory's parameters. A ready-made `Policy` has none."""
    return set() if hasattr(function, "select") else set(inspect.signature(function).parameters)


def make_policy(factory: Any, options: dict[str, Any], rank: int, bandit: Bandit, **parts: Any) -> Policy:
    """Build a policy, and tell it what the paper assumes known. A ready-made `Policy` takes no options.

    `parts` are a design, its `tol` or an estimator. The factory gets them too, or else the frame inside it.
    """
    known = constants_of(bandit, bandit.arms, rank)
    if hasattr(factory, "select"):
        return with_constants(as_policy(factory), known)
    by_name = _told_by_name(factory, options, known)
    if parameters_of(factory) & {"design", "estimator"}:
        return with_constants(as_policy(call(factory, options, **by_name, **parts)), known)
    return with_constants(with_parts(as_policy(call(factory, options, **by_name)), **parts), known)


def _told_by_name(factory: Any, options: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    """A user's factory gets the constants that it has parameters for, though their default is not `TOLD`."""
    parameters = inspect.signature(factory).parameters
    if "family" in parameters and as_family(options.get("family", known["family"])).noise_known:
        known = known | {"noise": 1.0}  # As in `Bandit`, since the mean sets the noise of clicks and counts.
    return {
        name: known[name] for name in known if name in parameters and parameters[name].default is not TOLD
    }


def with_parts(policy: Policy, **parts: Any) -> Policy:
    return with_recipe(policy, lambda recipe: recipe.with_parts(**parts))


def frame_of(factory: Any, options: dict[str, Any]) -> Frame | None:
    """The frame that a built-in policy is made from, if it has one. This also checks its options."""
    phases = call(factory, {k: v for k, v in options.items() if not is_rule(k, v)})._recipe.outline()[1]
    return phases if isinstance(phases, Frame) else None


def with_rank(options: dict[str, Any], rank: int) -> dict[str, Any]:
    """The options, with the problem's rank where they ask for it."""
    asks = isinstance(options.get("rank"), str) and options["rank"] == PROBLEMS_RANK
    return options | {"rank": rank} if asks else options


def default_options(estimator: Callable[..., Any]) -> dict[str, Any]:
    """A user's estimator is told the rank. The paper's find it, so the built-in ones have to ask."""
    is_told = not caller_of(estimator).is_built_in and "rank" in open_parameters(estimator)
    return {"rank": PROBLEMS_RANK} if is_told else {}


def known_of(bandit: Bandit) -> Known:
    """What an estimator is told: σ, and the largest mean reward."""
    known = constants_of(bandit, bandit.arms, rank=1)
    return Known(known["noise"], known["reward_bound" if bandit.family.noise_known else "link_bound"])


def check_options(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Refuse a built-in estimator's bad numbers now. Once they are traced, they could only give NaN."""
    for name, value in options.items() if caller_of(function).is_built_in else ():
        if name == "delta":
            check.failure_rate(value)
        elif is_number(name, value):
            check.number(name, value, positive=name == "tol")


def is_rule(name: str, value: Any) -> bool:
    return name == "exploration" and isinstance(value, str)


def is_number(name: str, value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and name not in _STATIC
