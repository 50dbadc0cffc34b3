"""From phases to a `Policy`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, overload

from jax import Array

from lpa_jax import _checks as check
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.arguments import KINDS, checked
from lpa_jax.bandits.constants import NAMES, TOLD
from lpa_jax.bandits.phase import Phase
from lpa_jax.bandits.policy import Phased, Policy
from lpa_jax.bandits.recipe import Arguments, Phases, Recipe

P = ParamSpec("P")


def phased(
    start: Callable[[Array, ArmSet, Any], Phase],
    then: Callable[[Any], Phase] | None = None,
    *,
    changing_arms: bool = False,
    keeps_rounds: bool = False,
) -> Policy:
    """A policy of one phase or two. `simulate` plays it in blocks, and `Live` a round at a time.

    Args:
        start: `start(key, arms, horizon)` gives the first `Phase`. It is traced, and so is the horizon.
        then: `then(first)` gives the second, once the first has played for its `length`. Under `vmap` it
            still runs only once, however that length differs by seed.
        changing_arms: Whether the phases can play arms that change. They must then read the arms from each
            `Offer`, and from `Pulls.matrix`. `Tally`, `Ridge` and `Belief` do.
        keeps_rounds: On changing arms, give `start` the horizon as a plain number, for `Tally.start`'s
            `keep`.

    Examples:
        >>> def start(key, arms, horizon):
        ...     return lpa.parts.Optimism(lpa.parts.Ridge.start(arms), noise=1.0, delta=0.1, offset=1.0)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.parts.phased(start), bandit, 5000).recommended)
        5
    """
    functions = {"start": start, "then": then, "changing_arms": changing_arms, "keeps_rounds": keeps_rounds}
    return Phased(Recipe(Phases, Arguments.of(functions)))


@overload
def algorithm(factory: Callable[P, Any], /) -> Callable[P, Policy]: ...
@overload
def algorithm(**kinds: str) -> Callable[[Callable[P, Any]], Callable[P, Policy]]: ...
def algorithm(factory: Any = None, /, **kinds: str) -> Any:
    """Decorate a function that returns `phased(...)` or a frame, so that its real numbers become data.

    Other numbers then compile nothing, and `vmap` works over them. The function is called again with its
    numbers traced, so a function that a phase keeps in a field must not close over them. Whole numbers,
    strings and functions stay as they are.

    An argument that shares its name with one of a built-in policy is checked as that one is. To check one in
    another way, name it here as "positive", "nonnegative" or "any".

    Give `rank`, `family`, `noise`, `norm_bound`, `singular_bound`, `reward_bound` or `link_bound` the default
    `parts.TOLD`, and `simulate` fills it in as it does for a built-in policy. Where nothing can, the rank is
    one, the family is Gaussian, `link_bound` is `None`, and the others are asked for.

    Examples:
        >>> @lpa.parts.algorithm(width="nonnegative")
        ... def fixed_radius(width=2.0):
        ...     def start(key, arms, horizon):
        ...         return lpa.parts.Optimism(lpa.parts.Ridge.start(arms), noise=0.0, delta=0.5, offset=width)
        ...
        ...     return lpa.parts.phased(start)
        >>> jax.tree.leaves(fixed_radius(3))
        [3.0]
    """
    if factory is None:
        return functools.partial(algorithm, **kinds)
    signature = inspect.signature(factory)
    defaults = {name: parameter.default for name, parameter in signature.parameters.items()}
    if any(
        each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        for each in signature.parameters.values()
    ):
        raise ValueError(f"Every argument of {factory.__name__} needs a name; write out *args and **kwargs.")
    if untellable := [name for name in defaults if defaults[name] is TOLD and name not in NAMES]:
        raise ValueError(f"No environment can tell {untellable[0]}; only {', '.join(NAMES)} may be TOLD.")
    for name, kind in kinds.items():
        if name not in defaults or kind not in KINDS:
            raise ValueError(
                f"{name}={kind!r} must name an argument of {factory.__name__}, and one of {list(KINDS)}."
            )

    @functools.wraps(factory)
    def make(*args: Any, **kwargs: Any) -> Policy:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        arguments = checked(bound.arguments, defaults, kinds)
        recipe = Recipe(factory, Arguments.of(arguments))
        if recipe.outline()[1].needs_values and check.concrete(arguments.get("exploration")):
            recipe = Recipe(factory, Arguments.of(arguments, also_fixed=("exploration",)))
        return Phased(recipe)

    return make
