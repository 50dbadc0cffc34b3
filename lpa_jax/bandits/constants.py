"""The constants that a policy's analysis takes as known, and how one that was left out gets its value."""

from collections.abc import Mapping
from typing import Any

import jax

from lpa_jax._nodes import Node
from lpa_jax.families import GAUSSIAN, as_family

SCALES = "noise", "norm_bound", "singular_bound", "reward_bound", "link_bound"
NAMES = *SCALES, "rank", "family"

UNTOLD: dict[str, Any] = {"rank": 1, "family": GAUSSIAN, "link_bound": None}
"""What a policy takes where nothing tells it. There is no such value for a scale."""
UNIT_SIZED: dict[str, Any] = dict.fromkeys(SCALES, 1.0) | UNTOLD
"""The constants of a problem of unit size. They let a policy be looked at before it meets its own problem."""


class LeftOut(Node):
    """Stands for a constant that was not given, among a policy's arguments or inside one of them.

    Examples:
        >>> @lpa.parts.algorithm
        ... def doubtful(noise=lpa.parts.TOLD):
        ...     return lpa.policies.oful(noise=2 * noise)
        >>> bandit = lpa.Bandit(lpa.arms.entries(1, 2), [[30, 40]], noise=5)
        >>> int(lpa.simulate(key, doubtful(), bandit, 500).recommended)
        1
    """

    name: str

    def __repr__(self) -> str:
        return "TOLD"


TOLD: Any = LeftOut("")
"""The default of a constant that `simulate` tells the policy. See `algorithm`."""


def _is_left_out(value: Any) -> bool:
    return isinstance(value, LeftOut)


def left_out_of(arguments: Mapping[str, Any]) -> set[str]:
    leaves = jax.tree.leaves(dict(arguments), is_leaf=_is_left_out)
    return {leaf.name for leaf in leaves if _is_left_out(leaf)}


def filled(policy: str, arguments: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the factory named `policy`, with a value for each that was left out."""
    if not (wanted := left_out_of(arguments)):
        return dict(arguments)
    values = _as_they_apply(arguments, UNTOLD | dict(known))
    if missing := [name for name in SCALES if name in wanted and name not in values]:
        raise ValueError(
            f"{policy} needs {', '.join(missing)}. Only a Bandit under simulate can tell it, so pass each in "
            "the units of your rewards, or use lowrank_thompson or linear_thompson, which learn the scales."
        )

    def fill(argument: Any) -> Any:
        if not left_out_of({"": argument}):
            return argument
        return jax.tree.map(
            lambda leaf: values[leaf.name] if _is_left_out(leaf) else leaf, argument, is_leaf=_is_left_out
        )

    return {name: fill(argument) for name, argument in arguments.items()}


def _as_they_apply(arguments: Mapping[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    """Adjust what is known to the arguments that were given. `None` leaves a constant to the factory."""
    given = {name: value for name, value in arguments.items() if not _is_left_out(value)}

    # A stated noise level, or an estimator that keeps only sums, takes any rewards as plain numbers.
    estimator = given.get("estimator")
    if "noise" in given or not (estimator is None or callable(estimator)):
        known["family"] = GAUSSIAN
    if "family" in arguments and as_family(given.get("family", known["family"])).noise_known:
        known["noise"] = None  # The mean sets the noise of clicks and counts.

    unknown_scales = {"noise": None, "norm_bound": None}
    if given.get("learn"):
        return known | unknown_scales
    may_learn = "learn" in given and given["learn"] is None
    return unknown_scales | known if may_learn else known
