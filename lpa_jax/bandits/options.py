"""The arguments of a built-in policy, as a pytree: its numbers are data, so a change compiles nothing."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from lpa_jax import _checks as check
from lpa_jax.families import as_family

Rule: TypeAlias = Callable[[str, Any], Any]
"""`(name, value) -> checked value`."""

positive: Rule = functools.partial(check.number, positive=True)


def as_given(name: str, value: Any) -> Any:
    return value


def _flag(name: str, value: Any) -> bool | None:
    return None if value is None else bool(value)


_RULES: dict[str, Rule] = {
    "rank": check.whole,
    "family": lambda _, value: as_family(value),
    "delta": lambda _, value: check.failure_rate(value),
    "refit_until": functools.partial(check.counter, minimum=0),
    **dict.fromkeys(["batch", "refit_every", "sweeps"], check.counter),
    **dict.fromkeys(["noise", "growth", "complement_bound"], check.number),
    **dict.fromkeys(["norm_bound", "reward_bound", "singular_bound", "spread", "tol"], positive),
    **dict.fromkeys(["exploration", "ridge", "complement_ridge"], check.optional),
    **dict.fromkeys(["offset", "penalty", "radius"], functools.partial(check.optional, positive=False)),
    **dict.fromkeys(["printed", "replay", "warm", "learn"], _flag),
}


@jax.tree_util.register_pytree_node_class
class Options:
    """Arguments by name. The rank, flags, words and `None` shape the program, and the rest are leaves."""

    def __init__(self, fixed: tuple[tuple[str, Any], ...], numbers: dict[str, Any]) -> None:
        vars(self).update(fixed, **numbers, _fixed=fixed, _numbers=numbers)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The policy has no option {name!r}.")

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], Any]:
        return (self._numbers,), self._fixed

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Options":
        return cls(fixed, *children)

    def as_dict(self) -> dict[str, Any]:
        return dict(self._fixed, **self._numbers)

    def astype(self, dtype: DTypeLike) -> "Options":
        return jax.tree.map(lambda number: jnp.asarray(number, dtype), self)

    def valid(self) -> Array:
        """False if a traced number failed its check."""
        return ~jnp.any(jnp.array([jnp.isnan(number).any() for number in self._numbers.values()], bool))


def checked(arguments: Mapping[str, Any], rules: Mapping[str, Rule]) -> Options:
    """Check each argument by the rule for its name, which `rules` may replace."""
    values = {name: {**_RULES, **rules}[name](name, value) for name, value in arguments.items()}
    fixed = {k: v for k, v in values.items() if k == "rank" or v is None or isinstance(v, bool | str)}
    return Options(tuple(fixed.items()), {k: v for k, v in values.items() if k not in fixed})
