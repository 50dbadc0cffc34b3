"""The checks on the arguments of a policy, by their names."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from lpa_jax import _checks as check
from lpa_jax.arms.structured import real_or_hermitian
from lpa_jax.bandits.constants import TOLD, LeftOut
from lpa_jax.families import as_family, refuse_noise

Check: TypeAlias = Callable[[str, Any], Any]
"""`(name, value) -> checked value`."""

_positive: Check = functools.partial(check.number, positive=True)
KINDS: dict[str, Check] = {"positive": _positive, "nonnegative": check.number, "any": lambda _, value: value}
_RULES = "exploration", "ridge", "complement_ridge", "offset"
"""The arguments that may be a rule, which is a function, in place of a number."""
_BY_NAME: dict[str, Check] = {
    "rank": check.whole,
    "net_size": check.whole,
    "estimate": real_or_hermitian,
    "family": lambda _, value: as_family(value),
    "delta": lambda _, value: check.failure_rate(value),
    "refit_until": functools.partial(check.counter, minimum=0),
    **dict.fromkeys(["batch", "refit_every", "sweeps"], check.counter),
    **dict.fromkeys(["noise", "growth", "complement_bound", "penalty"], check.number),
    **dict.fromkeys(["offset", "radius", "multiplier"], check.number),
    **dict.fromkeys(["norm_bound", "reward_bound", "singular_bound", "link_bound"], _positive),
    **dict.fromkeys(["reward_unit", "spread", "tol"], _positive),
    **dict.fromkeys(["exploration", "ridge", "complement_ridge"], _positive),
    **dict.fromkeys(
        ["printed", "replay", "warm", "learn", "factored"],
        lambda _, value: None if value is None else bool(value),
    ),
}


def checked(
    given: Mapping[str, Any], defaults: Mapping[str, Any], kinds: Mapping[str, str]
) -> dict[str, Any]:
    """Check each argument by its entry in `kinds` or, if it has none, by its name."""

    def one(name: str, value: Any) -> Any:
        if defaults[name] is TOLD and (value is None or value is TOLD):
            return LeftOut(name)
        if (value is None and defaults[name] is None) or (name in _RULES and callable(value)):
            return value
        return (KINDS[kinds[name]] if name in kinds else _BY_NAME.get(name, KINDS["any"]))(name, value)

    arguments = {name: one(name, value) for name, value in given.items()}
    _check_together(arguments)
    return arguments


def _check_together(arguments: Mapping[str, Any]) -> None:
    given = {name: value for name, value in arguments.items() if not isinstance(value, LeftOut)}
    estimate, rank, family = (given.get(name) for name in ("estimate", "rank", "family"))
    if estimate is not None and rank is not None:
        check.rank(rank, estimate.shape)
    if "family" not in arguments or not arguments.keys() & {"learn", "link_bound"}:
        return
    if family is not None and "noise" in given:
        refuse_noise(family, given["noise"])
    if given.get("learn") and given.keys() & {"noise", "norm_bound"}:
        raise ValueError("learn finds the noise and the norm itself; leave out noise and norm_bound.")
